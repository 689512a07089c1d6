// What the shim and Rust call in each other. shim.rs is the other side.

#pragma once

#include <sys/time.h>

#include <cstddef>
#include <iosfwd>

#include "abi.h"

// The sockets that a wait is to look at.
struct Sockets {
	const int *first;
	size_t count;
};

// Where a wait is to put the sockets that it finds. With no container, nobody is asking.
struct Sink {
	void *container;
	void (*add)(void *container, int socket) noexcept;
};

// What the connection tells a controller before a callback.
struct Conditions {
	int bandwidth;
	int receive_rate;
	int rtt;
	int32_t last_sent;
};

// What a controller has decided.
struct Decisions {
	double period;
	double window;
	int ack_period;
	int ack_interval;
	int rto;
};

struct Packet {
	int32_t header[4];
	const void *body;
	size_t length;
};

// Hiding these also keeps Rust's definitions out of the library's exports.
#pragma GCC visibility push(hidden)
extern "C" {

// Defined in Rust.
void longhaul_udt_describe(CUDTException *exception, int code, int system_error);
int64_t longhaul_udt_sendfile(int socket, std::fstream *file, int64_t *offset, int64_t size);
int64_t longhaul_udt_recvfile(int socket, std::fstream *file, int64_t *offset, int64_t size);
int longhaul_udt_select(const Sockets watched[3], const Sink ready[3], const timeval *timeout);
int longhaul_udt_select_ex(Sockets watched, const Sink ready[3], int64_t milliseconds);
int longhaul_udt_epoll_wait(int poll, const Sink ready[4], int64_t milliseconds);
void longhaul_udt_send_custom(int socket, const Packet *packet);
void longhaul_udt_trace(int socket, CPerfMon *trace);

// Defined in the shim.
CUDTException *longhaul_udt_set_error(int code) noexcept;
void longhaul_udt_set_message(CUDTException *exception, const char *text, size_t length) noexcept;
bool longhaul_udt_file_seek(std::fstream *file, int64_t offset) noexcept;
ptrdiff_t longhaul_udt_file_read(std::fstream *file, char *buffer, ptrdiff_t size) noexcept;
bool longhaul_udt_file_write(std::fstream *file, const char *bytes, ptrdiff_t size) noexcept;
CCCVirtualFactory *longhaul_udt_factory_clone(CCCVirtualFactory *factory) noexcept;
void longhaul_udt_factory_delete(CCCVirtualFactory *factory) noexcept;
CCC *longhaul_udt_ccc_create(CCCVirtualFactory *factory) noexcept;
void longhaul_udt_ccc_delete(CCC *ccc) noexcept;
void longhaul_udt_ccc_inform(CCC *ccc, const Conditions *conditions) noexcept;
Decisions longhaul_udt_ccc_decisions(const CCC *ccc) noexcept;
void longhaul_udt_ccc_init(CCC *ccc, int socket, int mss, int max_window) noexcept;
void longhaul_udt_ccc_close(CCC *ccc) noexcept;
void longhaul_udt_ccc_on_ack(CCC *ccc, int32_t next_expected) noexcept;
void longhaul_udt_ccc_on_loss(CCC *ccc, const int32_t *list, int length) noexcept;
void longhaul_udt_ccc_on_timeout(CCC *ccc) noexcept;
void longhaul_udt_ccc_on_sent(CCC *ccc, const Packet *packet) noexcept;
void longhaul_udt_ccc_on_received(CCC *ccc, const Packet *packet) noexcept;
void longhaul_udt_ccc_on_custom(CCC *ccc, const Packet *packet) noexcept;
}
#pragma GCC visibility pop
