//! Packets that are longer than a frame, and may span several of AF_XDP's chunks.

use std::ops::Range;

use libc::{XDP_PKT_CONTD, xdp_desc};

use crate::buffer::{Packet, Pool};

/// Returns the packet once it is whole. One that fits its chunk stays there; any other is gathered in `partial`.
///
/// # Safety
///
/// The kernel must have handed the chunk back.
#[cold]
pub(super) unsafe fn receive(piece: xdp_desc, partial: &mut Option<Packet>, pool: &Pool) -> Option<Packet> {
    let layout = pool.layout();
    // SAFETY: passed on to the caller.
    let chunk = unsafe { pool.take_back_whole_chunk(piece.addr as usize) }.expect("the chunk was lent");
    let start = piece.addr as usize % layout.chunk_size;
    let bytes = Packet::new(chunk, start..layout.chunk_size.min(start + piece.len as usize));
    let is_last = piece.options & XDP_PKT_CONTD == 0;
    if is_last && partial.is_none() {
        return Some(bytes);
    }
    let packet = partial.get_or_insert_with(|| Packet::new(pool.take_for(layout.jumbo_size), 0..0));
    // One that is cut short here fails the check of its length.
    packet.append(&bytes[..bytes.len().min(layout.jumbo_size - packet.len())]);
    partial.take_if(|_| is_last)
}

/// Cuts bytes of the UMEM where its chunks end.
#[inline]
pub(super) fn pieces(mut bytes: Range<usize>, chunk_size: usize) -> impl Iterator<Item = xdp_desc> {
    std::iter::from_fn(move || {
        let start = Some(bytes.start).filter(|&start| start < bytes.end)?;
        bytes.start = bytes.end.min((start | (chunk_size - 1)) + 1);
        let options = if bytes.is_empty() { 0 } else { XDP_PKT_CONTD };
        Some(xdp_desc { addr: start as u64, len: (bytes.start - start) as u32, options })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_piece_but_the_last_says_that_more_follows() {
        let cut =
            |bytes| Vec::from_iter(pieces(bytes, 4096).map(|piece| (piece.addr, piece.len, piece.options)));
        assert_eq!(cut(256..4096), [(256, 3840, 0)]);
        assert_eq!(
            cut(256..9270),
            [(256, 3840, XDP_PKT_CONTD), (4096, 4096, XDP_PKT_CONTD), (8192, 1078, 0)]
        );
    }
}
