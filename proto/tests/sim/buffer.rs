//! Stands for a worker's frames, and counts the references to them.

use std::cell::Cell;
use std::rc::Rc;

use longhaul_proto::{Buffer, Packet};

thread_local! {
    static REFERENCES: Cell<usize> = const { Cell::new(0) };
}

pub(crate) struct Bytes(Rc<[u8]>);

impl Bytes {
    fn new(bytes: Rc<[u8]>) -> Self {
        REFERENCES.set(REFERENCES.get() + 1);
        Self(bytes)
    }

    /// Those that this thread holds, to any buffer.
    pub(crate) fn references() -> usize {
        REFERENCES.get()
    }
}

impl Clone for Bytes {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for Bytes {
    fn drop(&mut self) {
        REFERENCES.set(REFERENCES.get() - 1);
    }
}

impl Buffer for Bytes {
    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Rc::get_mut(&mut self.0)
    }

    fn on_heap(bytes: &[u8]) -> Self {
        Self::new(bytes.into())
    }
}

pub(crate) fn empty_packet() -> Packet<Bytes> {
    Packet::new(Bytes::new([0; 1600].into()), 0..0)
}
