// Steers the gateway's UDP datagrams into AF_XDP sockets and leaves everything else to the kernel.
//
// Passing a datagram never loses it: a kernel socket is bound to each of the same addresses.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff

// Mirrored by `destination_key` in steering.rs.
struct destination {
	__be16 address[8]; // IPv4 fills the first two words
	__be16 port;
	__be16 ether_type;
};

enum counter { REDIRECTED, PASSED, COUNTERS };

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // set by the loader
	__type(key, struct destination);
	__type(value, __u8);
} destinations SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1); // set by the loader
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, COUNTERS);
	__type(key, __u32);
	__type(value, __u64);
} counters SEC(".maps");

const volatile __u16 max_frame_len = 0; // set by the loader

// A sender that leaves the checksum to its device stores the bare pseudo-header sum in the field.
// `addresses` is the source followed by the destination, `words` 16-bit words in all.
static __always_inline bool has_partial_checksum(const struct udphdr *udp, const __be16 *addresses, int words)
{
	__u32 sum = bpf_htons(IPPROTO_UDP) + udp->len;

#pragma unroll
	for (int i = 0; i < words; i++)
		sum += addresses[i];
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return udp->check == sum;
}

static __always_inline bool is_ours(const void *frame, const void *end, bool generic)
{
	const struct ethhdr *ethernet = frame;
	const struct udphdr *udp;
	struct destination key = {};
	bool partial;

	// Comparing pointers needs no capability, whereas subtracting them needs CAP_PERFMON.
	if (frame + max_frame_len < end || (void *)(ethernet + 1) > end)
		return false;

	if (ethernet->h_proto == bpf_htons(ETH_P_IP)) {
		const struct iphdr *ip = (void *)(ethernet + 1);

		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->version != 4 || ip->ihl != 5 || ip->protocol != IPPROTO_UDP ||
		    ip->frag_off & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET))
			return false;
		__builtin_memcpy(key.address, (const __be16 *)&ip->daddr, sizeof(ip->daddr));
		partial = has_partial_checksum(udp, (const __be16 *)&ip->saddr, 4);
	} else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6)) {
		const struct ipv6hdr *ip = (void *)(ethernet + 1);

		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->version != 6 || ip->nexthdr != IPPROTO_UDP)
			return false;
		__builtin_memcpy(key.address, (const __be16 *)&ip->daddr, sizeof(ip->daddr));
		partial = has_partial_checksum(udp, (const __be16 *)&ip->saddr, 16);
	} else {
		return false;
	}

	// Under generic XDP this may be several datagrams merged by GSO or GRO. Only the kernel knows
	// where to split them.
	if (generic && partial)
		return false;

	key.port = udp->dest;
	key.ether_type = ethernet->h_proto;
	return bpf_map_lookup_elem(&destinations, &key);
}

static __always_inline int steer(struct xdp_md *context, bool generic)
{
	int action = XDP_PASS;

	// The last argument is the verdict for a queue that has no socket.
	if (is_ours((void *)(long)context->data, (void *)(long)context->data_end, generic))
		action = bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS);

	__u32 counter = action == XDP_REDIRECT ? REDIRECTED : PASSED;
	__u64 *count = bpf_map_lookup_elem(&counters, &counter);

	if (count)
		*count += 1;
	return action;
}

SEC("xdp")
int longhaul_native(struct xdp_md *context)
{
	return steer(context, false);
}

SEC("xdp")
int longhaul_skb(struct xdp_md *context)
{
	return steer(context, true);
}
