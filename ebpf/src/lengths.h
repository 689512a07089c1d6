// Records how long the frames are that the driver delivers, the host's too. A driver that was given too small
// a buffer shows here.

#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// No driver has a smaller buffer.
#define SHORTEST_CUT 512

// Mirrored by `Lengths` in meters.rs.
struct lengths {
	__u32 longest;
	__u32 cut_frames;
	__u32 cut_at;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct lengths);
} lengths SEC(".maps");

// The length of the frame by its IP header, or 0 if it has none.
static __always_inline __u32 declared_len(const void *frame, const void *end)
{
	const struct ethhdr *ethernet = frame;
	const struct iphdr *ipv4 = (void *)(ethernet + 1);
	const struct ipv6hdr *ipv6 = (void *)(ethernet + 1);

	if ((void *)(ipv6 + 1) > end)
		return 0;
	if (ethernet->h_proto == bpf_htons(ETH_P_IP))
		return ETH_HLEN + bpf_ntohs(ipv4->tot_len);
	if (ethernet->h_proto == bpf_htons(ETH_P_IPV6))
		return ETH_HLEN + sizeof(*ipv6) + bpf_ntohs(ipv6->payload_len);
	return 0;
}

// A header that claims more than `max_len` says nothing about the driver: the link could not have carried it.
static __always_inline void record_len(const void *frame, const void *end, __u32 len, __u32 max_len)
{
	__u32 first = 0;
	struct lengths *seen = bpf_map_lookup_elem(&lengths, &first);
	__u32 declared = declared_len(frame, end);

	if (!seen)
		return;
	if (len > seen->longest)
		seen->longest = len;
	if (len >= SHORTEST_CUT && len < declared && declared <= max_len) {
		seen->cut_frames += 1;
		seen->cut_at = len;
	}
}
