//! The XDP program that steers UDT packets into AF_XDP sockets, and its loader.
