// Making sockets and connections, and the ways in which that fails.

#pragma once

#include <thread>
#include <vector>

#include "../support.h"

// A kernel socket on a port of its own, which answers nothing.
struct Udp {
	int descriptor = must(::socket(AF_INET, SOCK_DGRAM, 0));
	Address address;

	Udp()
	{
		socklen_t length = address.length;
		must(::bind(descriptor, &address.any, length));
		must(::getsockname(descriptor, &address.any, &length));
	}
};

inline UDTSOCKET with(UDTOpt option, bool value)
{
	const UDTSOCKET socket = fresh();
	must(set(socket, option, value));
	return socket;
}

inline void binding()
{
	Address address;
	const UDTSOCKET socket = fresh();
	note("state fresh", UDT::getsockstate(socket));
	call("getsockname unbound", UDT::getsockname(socket, &address.any, &address.length));
	call("bind with a short length", UDT::bind(socket, &address.any, 8));
	call("bind to the other family", bind_to(socket, Address(AF_INET6)));
	call("bind to a port in use", bind_to(fresh(), Udp().address));
	call("bind", bind_to(socket, address));
	note("state bound", UDT::getsockstate(socket));
	note("address bound", Address::of(socket).host());
	call("bind twice", bind_to(socket, address));
	call("getpeername bound", UDT::getpeername(socket, &address.any, &address.length));
	call("bind to a shared port", bind_to(fresh(), Address::of(socket)));
	call("bind alone to a shared port", bind_to(with(UDT_REUSEADDR, false), Address::of(socket)));
	call("bind to an exclusive port", bind_to(fresh(), Address::of(bound(with(UDT_REUSEADDR, false)))));

	const Udp udp;
	const UDTSOCKET adopter = fresh();
	call("bind2 to no socket", UDT::bind2(adopter, -1));
	call("bind2 bound", UDT::bind2(socket, udp.descriptor));
	call("bind2", UDT::bind2(adopter, udp.descriptor));
	note("bind2 keeps the port", Address::of(adopter).port() == udp.address.port());
	note("bind2 accepts", UDT::getsockstate(Pair(fresh(), listening(adopter)).server));
}

inline void connecting(const std::string &version, int family)
{
	const UDTSOCKET listener = listening(bound(fresh(SOCK_STREAM, family), family));
	const UDTSOCKET client = fresh(SOCK_STREAM, family);
	const Address target = Address::of(listener);
	call(version + " connect with a short length", UDT::connect(client, &target.any, 8));
	call(version + " connect", connect_to(client, target));
	Address peer(AF_INET6);
	const UDTSOCKET server = must(UDT::accept(listener, &peer.any, &peer.length));
	note(version + " accepted from", peer.host() + " in " + std::to_string(peer.length));
	note(version + " accepted from the client's port", peer.port() == Address::of(client).port());
	note(version + " client's address", Address::of(client).host());
	note(version + " server's address", Address::of(server).host());
	call(version + " getpeername", UDT::getpeername(client, &peer.any, &peer.length));
	note(version + " peer is the listener", peer.port() == target.port() && peer.host() == target.host());
	note(version + " state connected", UDT::getsockstate(client));
	call(version + " connect twice", connect_to(client, target));
	call(version + " listen connected", UDT::listen(client, 1));
	call(version + " bind connected", bind_to(client, Address(family)));
	call(version + " close the listener", UDT::close(listener));
	note(version + " state without the listener", UDT::getsockstate(server));
}

inline void accepting()
{
	call("listen unbound", UDT::listen(fresh(), 1));
	const UDTSOCKET listener = bound(with(UDT_RCVSYN, false));
	call("accept not listening", UDT::accept(listener, nullptr, nullptr));
	call("listen with no backlog", UDT::listen(listener, 0));
	call("listen", UDT::listen(listener, 1));
	call("listen twice", UDT::listen(listener, 1));
	note("state listening", UDT::getsockstate(listener));
	Address address = Address::of(listener);
	call("connect listening", connect_to(listener, address));
	call("accept nothing", UDT::accept(listener, nullptr, nullptr));
	call("accept with no length", UDT::accept(listener, &address.any, nullptr));
	const UDTSOCKET rival = fresh();
	must(bind_to(rival, address));
	call("listen on a listener's port", UDT::listen(rival, 1));
	call("connect of the other type", connect_to(fresh(SOCK_DGRAM), address));

	const UDTSOCKET eager = with(UDT_RCVSYN, false);
	call("connect without blocking", connect_to(eager, address));
	await([&] { return UDT::getsockstate(eager) == CONNECTED; });
	std::vector<UDTSOCKET> ready;
	must(UDT::selectEx({listener}, &ready, nullptr, nullptr, -1));
	note("UDT_EVENT with a caller", get<int>(listener, UDT_EVENT));
	call("connect beyond the backlog", connect_to(fresh(), address));
	note("UDT_RCVSYN inherited", get<bool>(must(UDT::accept(listener, nullptr, nullptr)), UDT_RCVSYN));

	const UDTSOCKET abandoned = listening();
	std::thread waiter([&] { note("accept ended by close", UDT::accept(abandoned, nullptr, nullptr)); });
	usleep(50'000);
	must(UDT::close(abandoned));
	waiter.join();
}

inline void rendezvous()
{
	const UDTSOCKET one = bound(with(UDT_RENDEZVOUS, true));
	const UDTSOCKET other = bound(with(UDT_RENDEZVOUS, true));
	call("rendezvous unbound", connect_to(with(UDT_RENDEZVOUS, true), Address::of(one)));
	call("rendezvous listen", UDT::listen(one, 1));
	call("rendezvous accept", UDT::accept(one, nullptr, nullptr));
	std::thread peer([&] { must(connect_to(other, Address::of(one))); });
	call("rendezvous", connect_to(one, Address::of(other)));
	peer.join();
}

inline void setup()
{
	opens("socket of no type", UDT::socket(AF_INET, SOCK_RAW, 0));
	opens("socket of no family", UDT::socket(AF_UNIX, SOCK_STREAM, 0));
	opens("socket of any protocol", UDT::socket(AF_INET, SOCK_STREAM, 99));
	binding();
	accepting();
	connecting("IPv4", AF_INET);
	connecting("IPv6", AF_INET6);
	rendezvous();
}

// These wait out the handshake's time limit, so they wait together.
inline void failures()
{
	const Udp silent;
	const UDTSOCKET eager = with(UDT_RCVSYN, false);
	call("connect to nobody without blocking", connect_to(eager, silent.address));
	note("state connecting", UDT::getsockstate(eager));
	call("connect connecting", connect_to(eager, silent.address));
	call("send connecting", UDT::send(eager, "x", 1, 0));
	call("UDT_FC set connecting", set(eager, UDT_FC, 100));

	const UDTSOCKET patient = fresh();
	call("connect to nobody", connect_to(patient, silent.address));
	note("state after a failure", UDT::getsockstate(patient));
	call("connect after a failure", connect_to(patient, Address::of(listening())));

	note("state after a failure without blocking", UDT::getsockstate(eager));
	call("send after a failure", UDT::send(eager, "x", 1, 0));
}
