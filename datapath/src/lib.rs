//! Pinned workers that move bytes between TCP sockets and UDT packets.
