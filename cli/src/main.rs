//! A WAN acceleration gateway that carries TCP flows over UDT.
fn main() {}
