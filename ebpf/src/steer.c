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

#include "lengths.h"
#include "screen.h"

#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff
#define VLAN_TAG_LEN 4

// Mirrored by `destination_key` in steering.rs.
struct destination {
	__be32 address[4]; // IPv4 fills the first word
	__be16 port;
	__be16 ether_type;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // set by the loader
	__type(key, struct destination);
	__type(value, __u8); // an `enum service`
} destinations SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1); // set by the loader
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// From a device's index to where its queues start in `sockets`.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1); // set by the loader
	__type(key, __u32);
	__type(value, __u32);
} first_slots SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} counters SEC(".maps");

// Set by the loader.
const volatile __u32 max_frame_len = 0;
const volatile __u32 slots_per_device = 0;

// bpf_xdp_get_buff_len, which older libbpf headers lack. Working the length out from the packet pointers
// would cost the gateway CAP_PERFMON.
static __u64 (*const frame_len)(struct xdp_md *context) = (void *)188;

// Without CAP_PERFMON the verifier lets only constants be added to a packet pointer. Hiding where the pointer
// came from stops the compiler from merging two constant offsets into one variable.
static __always_inline const void *opaque(const void *position)
{
	asm volatile("" : "+r"(position));
	return position;
}

static __always_inline __u64 sum_ipv6(const struct in6_addr *address)
{
	const __be32 *words = address->in6_u.u6_addr32;

	return (__u64)words[0] + words[1] + words[2] + words[3];
}

// A sender that leaves the checksum to its device stores the bare pseudo-header sum in the field.
// Ones' complement addition is addition modulo 0xffff, in either byte order and any word size.
static __always_inline bool has_partial_checksum(const struct udphdr *udp, __u64 address_sum)
{
	return (address_sum + bpf_htons(IPPROTO_UDP) + udp->len - 1) % 0xffff + 1 == udp->check;
}

static __always_inline enum outcome judge(const void *frame, const void *end, bool generic)
{
	const struct ethhdr *ethernet = frame;
	const struct udphdr *udp;
	struct destination key = {};
	__u64 address_sum;
	__u64 source;

	if ((void *)(ethernet + 1) > end)
		return PASSED;

	if (ethernet->h_proto == bpf_htons(ETH_P_IP)) {
		const struct iphdr *ip = (void *)(ethernet + 1);

		udp = opaque(ip + 1);
		if ((void *)(udp + 1) > end || ip->version != 4 || ip->ihl != 5 || ip->protocol != IPPROTO_UDP ||
		    ip->frag_off & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET))
			return PASSED;
		__builtin_memcpy(key.address, &ip->daddr, sizeof(ip->daddr));
		address_sum = (__u64)ip->saddr + ip->daddr;
		source = ip->saddr;
	} else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6)) {
		const struct ipv6hdr *ip = (void *)(ethernet + 1);

		udp = opaque(ip + 1);
		if ((void *)(udp + 1) > end || ip->version != 6 || ip->nexthdr != IPPROTO_UDP)
			return PASSED;
		__builtin_memcpy(key.address, &ip->daddr, sizeof(ip->daddr));
		address_sum = sum_ipv6(&ip->saddr) + sum_ipv6(&ip->daddr);
		source = (__u64)ip->saddr.in6_u.u6_addr32[0] << 32 | ip->saddr.in6_u.u6_addr32[1];
	} else {
		return PASSED;
	}

	// Under generic XDP this may be several datagrams merged by GSO or GRO. Only the kernel knows
	// where to split them.
	if (generic && has_partial_checksum(udp, address_sum))
		return PASSED;

	key.port = udp->dest;
	key.ether_type = ethernet->h_proto;

	const __u8 *service = bpf_map_lookup_elem(&destinations, &key);

	return service ? screen(udp, end, *service, source) : PASSED;
}

static __always_inline bool is_tagged(const struct ethhdr *ethernet, const void *end)
{
	return (void *)(ethernet + 1) <= end && ethernet->h_proto == bpf_htons(ETH_P_8021Q);
}

// Fails for a queue that has no socket.
static __always_inline bool redirect(const struct xdp_md *context)
{
	__u32 device = context->ingress_ifindex;
	__u32 queue = context->rx_queue_index;
	const __u32 *first_slot = bpf_map_lookup_elem(&first_slots, &device);

	return first_slot && queue < slots_per_device &&
	       bpf_redirect_map(&sockets, *first_slot + queue, XDP_PASS) == XDP_REDIRECT;
}

static __always_inline int steer(struct xdp_md *context, bool generic)
{
	__u32 len = frame_len(context);
	const void *frame = (void *)(long)context->data;
	const void *end = (void *)(long)context->data_end;
	bool has_tag = is_tagged(frame, end);

	// From there on, a tagged frame reads like any other. Nobody looks at its Ethernet addresses.
	if (has_tag) {
		frame = opaque(frame + VLAN_TAG_LEN);
		len -= VLAN_TAG_LEN;
	}

	__u32 outcome = len <= max_frame_len ? judge(frame, end, generic) : PASSED;

	record_len(frame, end, len, max_frame_len);
	if (outcome == REDIRECTED &&
	    (!redirect(context) || (has_tag && bpf_xdp_adjust_head(context, VLAN_TAG_LEN))))
		outcome = PASSED;

	__u64 *count = bpf_map_lookup_elem(&counters, &outcome);

	if (count)
		*count += 1;
	if (outcome == REDIRECTED)
		return XDP_REDIRECT;
	return outcome == PASSED ? XDP_PASS : XDP_DROP;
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

// This also takes packets that span several buffers. Some drivers receive more slowly for that.
SEC("xdp.frags")
int longhaul_frags(struct xdp_md *context)
{
	return steer(context, false);
}
