//! Bulk packets cost the workers no allocation and no copy.
//!
//! This program has its own allocator, `memcpy` and `memmove`, which count the calls that workers make.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use libc::{c_void, size_t};
use longhaul_bench::{Family, Lab, Route, Site, require_root, wait_until};
use longhaul_datapath::{Datapath, Peer, Policy, Preference, Request, Settings, Target};
use longhaul_proto::congestion::Choice;
use longhaul_proto::tunnel::Config;
use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};

/// Shorter copies move headers and structs; a bulk packet's payload is well over twice this.
const PAYLOAD: usize = 600;
const BLOCK: usize = 256 * 1024;
/// About 6,000 packets.
const BLOCKS_PER_WINDOW: usize = 32;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);
static COPIES: AtomicU64 = AtomicU64::new(0);

fn count(counter: &AtomicU64) {
    thread_local!(static IS_WORKER: Cell<bool> = const { Cell::new(false) });
    let has_a_workers_name = || {
        let mut name = [0u8; 16];
        // SAFETY: the buffer has the 16 bytes that a thread's name may take.
        unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
        name.starts_with(b"worker")
    };
    // A thread gets its name after it has started, so only a yes is remembered.
    if IS_WORKER.get() || has_a_workers_name() {
        IS_WORKER.set(true);
        counter.fetch_add(1, Relaxed);
    }
}

struct Counting;

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(&ALLOCATIONS);
        // SAFETY: passed on to the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

unsafe extern "C" {
    /// The C library's `memmove` under another name.
    fn bcopy(from: *const c_void, to: *mut c_void, len: size_t);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memmove(to: *mut c_void, from: *const c_void, len: size_t) -> *mut c_void {
    if len >= PAYLOAD {
        count(&COPIES);
    }
    // SAFETY: passed on to the caller. The compiler would turn a direct call back into `memmove`.
    unsafe { black_box(bcopy as unsafe extern "C" fn(_, _, _))(from, to, len) };
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memcpy(to: *mut c_void, from: *const c_void, len: size_t) -> *mut c_void {
    // SAFETY: passed on to the caller.
    unsafe { black_box(memmove as unsafe extern "C" fn(_, _, _) -> _)(to, from, len) }
}

struct Permissive;

impl Policy for Permissive {
    fn permits(&self, _target: SocketAddr) -> bool {
        true
    }

    fn permits_service(&self, _name: &str) -> bool {
        false
    }
}

fn gateway(
    site: &Site,
    preference: Preference,
    [own, other]: [u8; 2],
    dials: Option<SocketAddr>,
    port: u16,
) -> Datapath {
    let start = || {
        let listen = SocketAddr::new(site.ip(Family::V4), port);
        let settings = Settings { preference, local_addresses: vec![listen.ip()], ..Settings::default() };
        let datapath = Datapath::start(&settings)?;
        datapath.open_tunnels(listen, &[own; 32], None)?;
        pollster::block_on(datapath.attach_xdp(Duration::ZERO))?;
        datapath.set_peer(Peer {
            name: "other".into(),
            addresses: dials.map(Target::Address).into_iter().collect(),
            policy: Arc::new(Permissive),
            config: Config {
                dials: dials.is_some(),
                ..Config::new(x25519([other; 32], X25519_BASEPOINT_BYTES))
            },
            congestion: Choice::default(),
        });
        Ok(datapath)
    };
    site.enter(start).unwrap()
}

fn count_while_moving(mut from: &TcpStream, mut to: &TcpStream) -> [u64; 2] {
    let (counts, mut block) = (|| [&ALLOCATIONS, &COPIES].map(|count| count.load(Relaxed)), vec![7; BLOCK]);
    let before = counts();
    for _ in 0..BLOCKS_PER_WINDOW {
        from.write_all(&block).unwrap();
        to.read_exact(&mut block).unwrap();
    }
    [0, 1].map(|at| counts()[at] - before[at])
}

fn bulk_packets_are_neither_allocated_nor_copied(preference: Preference) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _alone = ONE_AT_A_TIME.lock();
    let lab = Lab::builder().build().unwrap();
    let Route { entrance, crossing, target } = Route::to(&lab.b, Family::V4);
    let _far = gateway(&lab.b, preference, [2, 1], None, crossing.port());
    let near = gateway(&lab.a, preference, [1, 2], Some(crossing), crossing.port());
    let (entrance_listener, target_listener) =
        (lab.a.listen(entrance).unwrap(), lab.b.listen(target).unwrap());
    let client = lab.a.connect(entrance).unwrap();
    let request =
        Request { peers: ["other".into()].into(), target: target.to_string(), ..Request::default() };
    near.carry(entrance_listener.accept().unwrap().0.into(), request);
    let (server, _) = target_listener.accept().unwrap();
    assert!(
        [&ALLOCATIONS, &COPIES].iter().all(|count| count.load(Relaxed) > 0),
        "starting a tunnel does both"
    );

    // Pools and queues grow until they have met their deepest backlog.
    wait_until("a whole window passes without either", || {
        let counts = count_while_moving(&client, &server);
        eprintln!("allocations and copies: {counts:?}");
        Ok(counts == [0, 0])
    })
    .unwrap();
}

#[test]
fn on_xdp() {
    require_root!();
    bulk_packets_are_neither_allocated_nor_copied(Preference::Xdp);
}

#[test]
fn on_udp() {
    require_root!();
    bulk_packets_are_neither_allocated_nor_copied(Preference::Udp);
}
