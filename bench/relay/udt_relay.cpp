// Relays TCP connections over libudt, one UDT connection and two threads for each.
//
//     udt_relay tcp-to-udt|udt-to-tcp LISTEN_IP LISTEN_PORT TO_IP TO_PORT
//
// This is the rival in benchmarks, so it is tuned as an expert would tune it: large buffers at every
// layer, and large reads and writes.

#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <udt.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <iostream>
#include <stdexcept>
#include <string>
#include <system_error>
#include <thread>
#include <vector>

namespace
{

constexpr int udt_buffer_bytes = 64 << 20;
constexpr int udp_buffer_bytes = 16 << 20;
constexpr int chunk_bytes = 1 << 20;
constexpr int backlog = 128;

int check_system(int result, const char *action)
{
	if (result < 0) {
		throw std::system_error(errno, std::generic_category(), action);
	}
	return result;
}

int check_udt(int result, const char *action)
{
	if (result < 0) {
		throw std::runtime_error(std::string(action) + ": " + UDT::getlasterror_desc());
	}
	return result;
}

// The result is needed until the program ends, and is never freed.
const addrinfo &parse_address(const std::string &ip, const std::string &port)
{
	addrinfo hints{};
	hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
	addrinfo *address = nullptr;
	if (getaddrinfo(ip.c_str(), port.c_str(), &hints, &address) != 0) {
		throw std::runtime_error("not an IP address and port: " + ip + " " + port);
	}
	return *address;
}

void enable(int socket, int level, int option)
{
	const int on = 1;
	check_system(setsockopt(socket, level, option, &on, sizeof on), "setsockopt");
}

void set_udt_option(UDTSOCKET udt, UDT::SOCKOPT option, int value)
{
	check_udt(UDT::setsockopt(udt, 0, option, &value, sizeof value), "UDT setsockopt");
}

UDTSOCKET bind_udt(const addrinfo &local)
{
	const UDTSOCKET udt = check_udt(UDT::socket(local.ai_family, SOCK_STREAM, 0), "UDT socket");
	// libudt assumes the size of an IPv4 header, and would have its IPv6 packets fragmented.
	const int mss = local.ai_family == AF_INET6 ? 1480 : 1500;
	set_udt_option(udt, UDT_MSS, mss);
	// The flight limit caps the receive buffer, so it has to be raised first.
	set_udt_option(udt, UDT_FC, udt_buffer_bytes / mss);
	set_udt_option(udt, UDT_SNDBUF, udt_buffer_bytes);
	set_udt_option(udt, UDT_RCVBUF, udt_buffer_bytes);
	set_udt_option(udt, UDP_SNDBUF, udp_buffer_bytes);
	set_udt_option(udt, UDP_RCVBUF, udp_buffer_bytes);

	const int udp = check_system(socket(local.ai_family, SOCK_DGRAM, 0), "socket");
	check_system(bind(udp, local.ai_addr, local.ai_addrlen), "bind");
	check_udt(UDT::bind2(udt, udp), "UDT bind");
	// The host's limits have cut what libudt asked for. Root may exceed them; others keep what they got.
	setsockopt(udp, SOL_SOCKET, SO_SNDBUFFORCE, &udp_buffer_bytes, sizeof udp_buffer_bytes);
	setsockopt(udp, SOL_SOCKET, SO_RCVBUFFORCE, &udp_buffer_bytes, sizeof udp_buffer_bytes);
	return udt;
}

// Copies until the source ends or either side fails.
template <typename Read, typename Write> void pump(Read read_some, Write write_some)
{
	std::vector<char> chunk(chunk_bytes);
	for (ssize_t length = 0; (length = read_some(chunk.data(), chunk_bytes)) > 0;) {
		for (ssize_t done = 0, written = 0; done < length; done += written) {
			written = write_some(chunk.data() + done, static_cast<int>(length - done));
			if (written < 0) {
				return;
			}
		}
	}
}

void relay(int tcp, UDTSOCKET udt)
{
	enable(tcp, IPPROTO_TCP, TCP_NODELAY);
	std::thread inbound([=] {
		pump([=](char *data, int size) { return UDT::recv(udt, data, size, 0); },
		     [=](const char *data, int size) { return send(tcp, data, size, MSG_NOSIGNAL); });
		shutdown(tcp, SHUT_RDWR);
	});
	pump([=](char *data, int size) { return recv(tcp, data, size, 0); },
	     [=](const char *data, int size) { return UDT::send(udt, data, size, 0); });
	UDT::close(udt);
	inbound.join();
	close(tcp);
}

[[noreturn]] void tcp_to_udt(const addrinfo &local, const addrinfo &remote)
{
	const addrinfo &any = parse_address(remote.ai_family == AF_INET6 ? "::" : "0.0.0.0", "0");
	const int listener = check_system(socket(local.ai_family, SOCK_STREAM, 0), "socket");
	enable(listener, SOL_SOCKET, SO_REUSEADDR);
	check_system(bind(listener, local.ai_addr, local.ai_addrlen), "bind");
	check_system(listen(listener, backlog), "listen");
	for (;;) {
		const int tcp = check_system(accept(listener, nullptr, nullptr), "accept");
		const UDTSOCKET udt = bind_udt(any);
		check_udt(UDT::connect(udt, remote.ai_addr, static_cast<int>(remote.ai_addrlen)), "UDT connect");
		std::thread(relay, tcp, udt).detach();
	}
}

[[noreturn]] void udt_to_tcp(const addrinfo &local, const addrinfo &remote)
{
	const UDTSOCKET listener = bind_udt(local);
	check_udt(UDT::listen(listener, backlog), "UDT listen");
	for (;;) {
		const UDTSOCKET udt = check_udt(UDT::accept(listener, nullptr, nullptr), "UDT accept");
		const int tcp = check_system(socket(remote.ai_family, SOCK_STREAM, 0), "socket");
		check_system(connect(tcp, remote.ai_addr, remote.ai_addrlen), "connect");
		std::thread(relay, tcp, udt).detach();
	}
}

} // namespace

int main(int argc, char **argv)
{
	try {
		const std::vector<std::string> words(argv + 1, argv + argc);
		if (words.size() != 5 || (words[0] != "tcp-to-udt" && words[0] != "udt-to-tcp")) {
			throw std::runtime_error("expected tcp-to-udt|udt-to-tcp LISTEN_IP LISTEN_PORT TO_IP TO_PORT");
		}
		check_udt(UDT::startup(), "UDT startup");
		const auto serve = words[0] == "tcp-to-udt" ? tcp_to_udt : udt_to_tcp;
		serve(parse_address(words[1], words[2]), parse_address(words[3], words[4]));
	} catch (const std::exception &error) {
		std::cerr << "udt_relay: " << error.what() << '\n';
	}
	// Other threads are still inside libudt, whose static destructors must not run under them.
	std::_Exit(EXIT_FAILURE);
}
