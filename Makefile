C_SOURCES := $(wildcard ebpf/src/*.c)
C_HEADERS := $(wildcard ebpf/src/*.h)
CXX_SOURCES := $(wildcard bench/relay/*.cpp)
SHIM_SOURCES := $(wildcard libudt/shim/*.cpp)
LIBUDT_CXX := $(shell find libudt -name '*.cpp' -o -name '*.h')
LIBUDT_TESTS := $(wildcard libudt/tests/programs/*.cpp libudt/tests/programs/*/*.cpp)
SCRIPTS := $(wildcard scripts/* examples/*/*.sh) .ci/run vm/init vm/prepare vm/run \
	packaging/build-deb packaging/build-image packaging/test-install packaging/test-guest fuzz/run fuzz/rustc-wrapper

TARGET := $(or $(CARGO_TARGET_DIR),target)
# The Cargo profile of `make deb`, `make image` and `make test-install`.
PROFILE ?= release

# Most tests wait for the network more than they compute.
TEST_THREADS ?= $(shell echo $$(($$(nproc) + 2)))

# What `make test-vm` runs: the tests whose names contain one of these.
VM_TESTS ?= zero_copy::

# What `make fuzz` runs, and for how long each.
FUZZ_TARGETS ?= frames udt tunnel_port tunnel_session socks5
FUZZ_SECONDS ?= 600

# Finds a Rust that rustup has installed since this shell started.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: demo compare build test test-epoll fuzz test-vm test-compat deb image test-install lint setup

# Moves a file between two gateways across an emulated WAN.
demo: build
	@scripts/install-packages demo
	$(or $(CARGO_TARGET_DIR),target)/release/longhaul-bench demo

# Measures a tunnel and its rivals. Pass options as in: make compare OPTIONS='--scenario loss-1'
compare:
	@scripts/check-rust
	@scripts/install-packages build demo compare
	cargo build --release --locked --workspace --features longhaul-bench/quic
	$(or $(CARGO_TARGET_DIR),target)/release/longhaul-bench compare $(OPTIONS)

build:
	@scripts/check-rust
	@scripts/install-packages build
	cargo build --release --locked --workspace

test: lint
	RUST_TEST_THREADS=$(TEST_THREADS) cargo test --locked --workspace --no-fail-fast
	@unshare --net true 2>/dev/null || echo 'The lab tests were SKIPPED: they need root. See docs/lab.md.'

# Runs the tunnel's lab tests again, with epoll in place of io_uring.
test-epoll: setup
	LONGHAUL_REACTOR=epoll RUST_TEST_THREADS=$(TEST_THREADS) cargo test --locked --workspace --test lab -- tunnel::

# Feeds each parser and state machine made-up input. An input that fails is saved in fuzz/artifacts.
fuzz:
	@scripts/check-rust
	@scripts/install-packages build
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
	for target in $(FUZZ_TARGETS); do fuzz/run $$target -max_total_time=$(FUZZ_SECONDS) || exit; done

# Runs the zero-copy tests on the NICs of a virtual machine.
test-vm:
	@scripts/check-rust
	@scripts/install-packages build demo test vm
	VM_CACHE=$(abspath $(TARGET))/vm cargo test --locked --workspace --test lab --config 'target."cfg(unix)".runner="$(CURDIR)/vm/run"' \
		-- $(VM_TESTS) --ignored --test-threads 1 --nocapture

# Tests today's gateway and socket library against each release.
test-compat:
	@scripts/check-rust
	@scripts/install-packages build demo
	RUST_TEST_THREADS=$(TEST_THREADS) scripts/test-compat

# Builds a Debian package in target/debian.
deb:
	@scripts/check-rust
	@scripts/install-packages build deb
	cargo build --profile $(PROFILE) --locked --workspace
	packaging/build-deb $(TARGET)/$(PROFILE:dev=debug) $(TARGET)/debian

# Builds an OCI image in target/image, from this machine's own C library.
image:
	@scripts/check-rust
	@scripts/install-packages build
	cargo build --profile $(PROFILE) --locked --workspace
	packaging/build-image $(TARGET)/$(PROFILE:dev=debug)/longhaul $(TARGET)/image/longhaul.tar

# Tests the package, `cargo install` and the systemd unit in a virtual machine.
test-install: deb
	@scripts/install-packages vm install
	packaging/test-install $(TARGET)/debian/longhaul_*.deb $(TARGET) $(PROFILE)

lint: setup
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	clang-format --dry-run --Werror $(C_SOURCES) $(C_HEADERS) $(CXX_SOURCES) $(LIBUDT_CXX)
	clang-tidy --quiet $(C_SOURCES) -- -target bpf -O2 -Wall -I/usr/include/$$($(CC) -print-multiarch)
	clang-tidy --quiet $(CXX_SOURCES) -- -std=c++17 -Wall -Wextra -isystem /usr/include/udt
	clang-tidy --quiet --header-filter=libudt/ $(SHIM_SOURCES) -- -std=c++17 -Wall -Wextra
	clang-tidy --quiet --header-filter=libudt/ --checks='-clang-analyzer-*' $(LIBUDT_TESTS) -- -std=c++17 -Wall -Wextra \
		-fno-access-control -Wno-invalid-offsetof -isystem /usr/include/udt -isystem /usr/share/doc/libudt-dev/examples
	shellcheck $(SCRIPTS)

# Installs all that the tests need.
setup:
	@scripts/check-rust rustfmt clippy
	@scripts/install-packages build demo test gridftp
