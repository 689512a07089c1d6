//! How large a pool's chunks and a socket's rings are, and what they cost in the kernel.

use crate::buffer::Layout;

/// The most packets that a worker takes from one queue in one turn.
pub(super) const RX_BATCH: usize = 256;
/// Frames that may be on their way out.
pub(super) const MAX_SENDING: usize = 2048;
/// The kernel may complete all that it has seen before it frees their descriptors, so it takes twice as many.
pub(super) const TX_RING: usize = 2 * MAX_SENDING;
/// At 10 Gbit/s, this many packets outlast five milliseconds in which the worker is off its core.
const MAX_RX_RING: usize = 4096;
const MIN_RX_RING: usize = 64;

/// For each chunk of a UMEM, each of its queues has an `xdp_buff_xsk` and a DMA address.
const KERNEL_BYTES_PER_CHUNK_AND_QUEUE: usize = 136;
/// For each page there is a pointer, a page table entry and a DMA address.
const KERNEL_BYTES_PER_PAGE: usize = 24;
const PAGE: usize = 4096;
/// The most that a socket's four rings take.
const RING_BYTES: usize = 512 << 10;
/// Pools are a multiple of this, so that they can lie in huge pages.
const HUGE_PAGE: usize = 2 << 20;

/// The receiving side of each of a worker's sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RxRings {
    /// The size of the RX ring.
    pub(super) rx: usize,
    /// The chunks that the kernel has for the queue, wherever they are.
    pub(crate) lent: usize,
}

impl RxRings {
    /// In copy mode the driver has buffers of its own.
    pub(crate) fn for_copying(layout: Layout, queues: usize) -> Self {
        let rx = 1 << (layout.chunks() / 4 / queues).clamp(1, MAX_RX_RING).ilog2();
        Self { rx, lent: rx }
    }

    /// In zero-copy mode the host's packets need chunks too. So even when the RX ring is full, and the worker has
    /// stopped with a batch in hand, `for_driver` chunks remain. `None` if that takes over half of the pool.
    pub(crate) fn for_zero_copy(layout: Layout, queues: usize, for_driver: usize) -> Option<Self> {
        let reserve = for_driver + RX_BATCH;
        let affordable = (layout.chunks() / 4 / queues).saturating_sub(reserve);
        let rx = 1 << affordable.clamp(MIN_RX_RING, MAX_RX_RING).ilog2();
        let lent = rx + reserve;
        (lent * queues <= layout.chunks() / 2).then_some(Self { rx, lent })
    }

    /// The smallest pool, in bytes, for which [`for_zero_copy`](Self::for_zero_copy) has an answer.
    pub(super) fn least_pool(chunk_size: usize, queues: usize, for_driver: usize) -> usize {
        2 * queues * (for_driver + RX_BATCH + MIN_RX_RING) * chunk_size
    }

    pub(super) fn fill_ring(self) -> usize {
        self.lent.next_power_of_two()
    }
}

/// What the kernel allocates for a UMEM that is bound to this many queues.
pub(crate) fn kernel_bytes(layout: Layout, queues: usize) -> usize {
    if queues == 0 {
        return 0;
    }
    let per_queue = layout.chunks() * KERNEL_BYTES_PER_CHUNK_AND_QUEUE + RING_BYTES;
    queues * per_queue + layout.bytes() / PAGE * KERNEL_BYTES_PER_PAGE
}

/// The largest pool that fits into `bytes` together with the kernel's memory for its `queues`. It is never empty.
pub(crate) fn layout_within(bytes: usize, sizes: Layout, queues: usize) -> Layout {
    let layout = |pages: usize| Layout { frames: pages * HUGE_PAGE / sizes.frame_size, ..sizes };
    let cost = |pages: usize| layout(pages).bytes() + kernel_bytes(layout(pages), queues);
    layout((bytes.saturating_sub(cost(0)) / (cost(1) - cost(0))).max(1))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_pool_and_the_kernels_tables_fill_their_share_and_no_more(
            mebibytes in 128..4096usize, chunk_size in prop::sample::select(&[2048, 4096]), queues in 0..128usize,
        ) {
            let total = |layout: Layout| layout.bytes() + kernel_bytes(layout, queues);
            let layout = layout_within(mebibytes << 20, Layout { chunk_size, ..Layout::plain(2048, 0) }, queues);
            let larger = Layout { frames: layout.frames + HUGE_PAGE / 2048, ..layout };
            prop_assert!(total(layout) <= mebibytes << 20 && total(larger) > mebibytes << 20);
        }

        #[test]
        fn a_full_rx_ring_leaves_the_driver_its_chunks(
            frames in 1024..1usize << 18, queues in 1..64usize, for_driver in 64..8192usize,
        ) {
            let layout = Layout { chunk_size: 4096, ..Layout::plain(2048, frames & !1) };
            match RxRings::for_zero_copy(layout, queues, for_driver) {
                Some(rings) => {
                    prop_assert!(rings.lent >= rings.rx + RX_BATCH + for_driver && rings.fill_ring() >= rings.lent);
                    prop_assert!(rings.lent * queues <= layout.chunks() / 2);
                }
                None => prop_assert!(RxRings::least_pool(4096, queues, for_driver) > layout.bytes()),
            }
        }
    }

    #[test]
    fn zero_copy_costs_under_a_sixth_of_the_default_window() {
        let share = 256 << 20;
        let layout = layout_within(share, Layout { chunk_size: 4096, ..Layout::plain(2048, 0) }, 1);
        let lent = RxRings::for_zero_copy(layout, 1, 2048).unwrap().lent;
        assert!(layout.frames - 2 * lent > share / 2048 * 5 / 6);
    }
}
