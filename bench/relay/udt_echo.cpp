// Echoes one libudt connection until the peer closes it: the outside peer of the socket library's tests.
//
//     udt_echo stream|messages listen|connect|rendezvous MSS LOCAL_IP LOCAL_PORT PEER_IP PEER_PORT
//
// Messages go back in order. One that starts with the byte 0xEE has a second to live.

#include <netdb.h>
#include <udt.h>

#include <cstdlib>
#include <iostream>
#include <string>
#include <vector>

namespace
{

constexpr char mortal_mark = '\xEE';
constexpr int mortal_ttl_ms = 1000;
constexpr int buffer_bytes = 1 << 20;

[[noreturn]] void fail(const std::string &reason)
{
	std::cerr << "udt_echo: " << reason << '\n';
	std::_Exit(EXIT_FAILURE);
}

int check(int result, const char *action)
{
	if (result < 0) {
		fail(std::string(action) + ": " + UDT::getlasterror_desc());
	}
	return result;
}

// The result is needed until the program ends, and is never freed.
const addrinfo &endpoint(const char *ip, const char *port)
{
	addrinfo *found = nullptr;
	if (getaddrinfo(ip, port, nullptr, &found) != 0) {
		fail("not an IP address and port");
	}
	return *found;
}

void echo_stream(UDTSOCKET socket, std::vector<char> &buffer)
{
	for (int length = 0; (length = UDT::recv(socket, buffer.data(), buffer_bytes, 0)) >= 0;) {
		for (int sent = 0; sent < length;) {
			sent += check(UDT::send(socket, &buffer[sent], length - sent, 0), "send");
		}
	}
}

void echo_messages(UDTSOCKET socket, std::vector<char> &buffer)
{
	for (int length = 0; (length = UDT::recvmsg(socket, buffer.data(), buffer_bytes)) >= 0;) {
		const int ttl = buffer[0] == mortal_mark ? mortal_ttl_ms : -1;
		check(UDT::sendmsg(socket, buffer.data(), length, ttl, true), "sendmsg");
	}
}

} // namespace

int main(int count, char **arguments)
{
	if (count != 8) {
		fail("expected KIND ROLE MSS LOCAL_IP LOCAL_PORT PEER_IP PEER_PORT");
	}
	const bool is_stream = std::string(arguments[1]) == "stream";
	const std::string role = arguments[2];
	const bool rendezvous = role == "rendezvous";
	const int mss = static_cast<int>(std::strtol(arguments[3], nullptr, 10));
	const addrinfo &local = endpoint(arguments[4], arguments[5]);
	const addrinfo &peer = endpoint(arguments[6], arguments[7]);

	UDT::startup();
	UDTSOCKET socket = UDT::socket(local.ai_family, is_stream ? SOCK_STREAM : SOCK_DGRAM, 0);
	check(UDT::setsockopt(socket, 0, UDT_MSS, &mss, sizeof mss), "UDT_MSS");
	check(UDT::setsockopt(socket, 0, UDT_RENDEZVOUS, &rendezvous, sizeof rendezvous), "UDT_RENDEZVOUS");
	check(UDT::bind(socket, local.ai_addr, static_cast<int>(local.ai_addrlen)), "bind");
	if (role == "listen") {
		check(UDT::listen(socket, 1), "listen");
		socket = check(UDT::accept(socket, nullptr, nullptr), "accept");
	} else {
		check(UDT::connect(socket, peer.ai_addr, static_cast<int>(peer.ai_addrlen)), "connect");
	}

	std::vector<char> buffer(buffer_bytes);
	(is_stream ? echo_stream : echo_messages)(socket, buffer);
	if (UDT::getlasterror_code() != CUDTException::ECONNLOST) {
		check(-1, "receive");
	}
	// libudt's threads are still running, and must not meet the destructors of its globals.
	std::_Exit(EXIT_SUCCESS);
}
