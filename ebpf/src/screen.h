// Judges a datagram for one of our ports by its UDT header, so that a flood ends here and not in a worker's
// ring.
//
// The workers check everything again: the kernel's sockets take packets too, and those are not screened.

#pragma once

#include <linux/bpf.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// Mirrored by `Service` in steering.rs.
enum service { PLAIN, TUNNEL };

// Each has a counter. Mirrored in meters.rs.
enum outcome { REDIRECTED, PASSED, MALFORMED, UNKNOWN_CONNECTION, TOO_MANY_REQUESTS, OUTCOMES };

struct udt_header {
	__be32 kind; // or the sequence number
	__be32 info;
	__be32 timestamp;
	__be32 destination;
};

#define UDT_CONTROL 0x80000000

// Mirrored by `slot` in sessions.rs.
#define SESSION_SLOTS 65536
#define SHARD_BITS 6

// Requests are counted in windows of 17 ms, on each processor. Together the limits lie above the workers'
// own.
#define WINDOW_BITS 24
#define REQUESTS_FROM_ANYONE 1024
#define REQUESTS_FROM_ONE_GROUP 4
#define GROUP_BITS 8
#define ANYONE (1 << GROUP_BITS)

struct tally {
	__u32 window;
	__u32 requests;
};

// How many of the tunnels' socket IDs fall into each slot.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SESSION_SLOTS);
	__type(key, __u32);
	__type(value, __u32);
} sessions SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, ANYONE + 1);
	__type(key, __u32);
	__type(value, struct tally);
} tallies SEC(".maps");

const volatile __u64 group_key = 0; // set by the loader: odd, and secret

static __always_inline bool admits_one_more(__u32 group, __u32 window, __u32 limit)
{
	struct tally *tally = bpf_map_lookup_elem(&tallies, &group);

	if (!tally)
		return false;
	if (tally->window != window)
		*tally = (struct tally){.window = window};
	return tally->requests++ < limit;
}

// Once the common allowance is spent, each group of sources has a small one of its own, so a flood from a few
// addresses keeps nobody else out.
static __always_inline bool admits_request(__u64 source)
{
	__u32 window = bpf_ktime_get_ns() >> WINDOW_BITS;

	return admits_one_more(ANYONE, window, REQUESTS_FROM_ANYONE) ||
	       admits_one_more(source * group_key >> (64 - GROUP_BITS), window, REQUESTS_FROM_ONE_GROUP);
}

static __always_inline bool may_be_a_session(__u32 id)
{
	__u32 slot = (id >> SHARD_BITS) % SESSION_SLOTS;
	const __u32 *ids = bpf_map_lookup_elem(&sessions, &slot);

	return ids && *ids;
}

// `source` is the sender's IPv4 address, or the network half of its IPv6 address.
static __always_inline enum outcome screen(const struct udphdr *udp, const void *end, enum service service,
                                           __u64 source)
{
	const struct udt_header *udt = (void *)(udp + 1);

	// A short frame is padded, so its end does not tell.
	if ((void *)(udt + 1) > end || bpf_ntohs(udp->len) < sizeof(*udp) + sizeof(*udt))
		return MALFORMED;

	__u32 id = bpf_ntohl(udt->destination);

	if (id == 0 && bpf_ntohl(udt->kind) & UDT_CONTROL)
		return admits_request(source) ? REDIRECTED : TOO_MANY_REQUESTS;
	if (id >> 31 || (service == TUNNEL && (id == 0 || !may_be_a_session(id))))
		return UNKNOWN_CONNECTION;
	return REDIRECTED;
}
