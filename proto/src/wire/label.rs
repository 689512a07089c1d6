//! The second word of a data packet, which places it in a message.

use super::words;

const FIRST: u32 = 1 << 31;
const LAST: u32 = 1 << 30;
const IN_ORDER: u32 = 1 << 29;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) message: u32,
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
    pub(crate) in_order: bool,
}

impl Label {
    /// The number of the message with this index. Numbers run from one to 2^29 - 2.
    pub(crate) fn message_number(index: u64) -> u32 {
        (index % u64::from(IN_ORDER - 2)) as u32 + 1
    }

    /// `datagram` holds a whole header.
    pub(crate) fn of(datagram: &[u8]) -> Self {
        let [_, word] = words(datagram).unwrap_or_default();
        Self {
            message: word & (IN_ORDER - 1),
            is_first: word & FIRST != 0,
            is_last: word & LAST != 0,
            in_order: word & IN_ORDER != 0,
        }
    }

    pub(crate) fn emit(self, datagram: &mut [u8]) {
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let word = self.message
            | flag(self.is_first, FIRST)
            | flag(self.is_last, LAST)
            | flag(self.in_order, IN_ORDER);
        datagram[4..8].copy_from_slice(&word.to_be_bytes());
    }
}
