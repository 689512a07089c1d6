// What the test programs share: loopback connections, and one line of output for each observation.

#pragma once

#include <arpa/inet.h>
#include <udt.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <string>

inline void note(const std::string &what, const std::string &value)
{
	std::printf("%s: %s\n", what.c_str(), value.c_str());
	std::fflush(stdout);
}

inline void note(const std::string &what, int64_t value)
{
	note(what, std::to_string(value));
}

// Prints the result of a call, or the code of its failure.
inline void call(const std::string &what, int64_t result)
{
	note(what, result < 0 ? "error " + std::to_string(UDT::getlasterror_code()) : std::to_string(result));
	UDT::getlasterror().clear();
}

// The same for a call that returns a descriptor, whose value is arbitrary.
inline void opens(const std::string &what, int descriptor)
{
	call(what, descriptor < 0 ? descriptor : 0);
}

// For the steps that only lead up to an observation.
template <class T> T must(T result, int line = __builtin_LINE(), const char *file = __builtin_FILE())
{
	if (result < 0) {
		std::fprintf(stderr, "%s:%d: %s\n", file, line, UDT::getlasterror_desc());
		std::_Exit(1);
	}
	return result;
}

// The test that runs the program limits the wait.
template <class Condition> void await(Condition holds)
{
	while (!holds()) {
		usleep(1000);
	}
}

template <class T> int set(UDTSOCKET socket, UDTOpt option, T value)
{
	return UDT::setsockopt(socket, 0, option, &value, sizeof value);
}

template <class T> T get(UDTSOCKET socket, UDTOpt option)
{
	T value{};
	int length = sizeof value; // NOLINT(bugprone-sizeof-expression): UDT_CC is a pointer.
	must(UDT::getsockopt(socket, 0, option, &value, &length));
	return value;
}

// An address on the loopback interface.
struct Address {
	union {
		sockaddr any;
		sockaddr_in v4;
		sockaddr_in6 v6{};
	};
	int length;

	explicit Address(int family = AF_INET, int port = 0) : length(family == AF_INET ? sizeof v4 : sizeof v6)
	{
		if (family == AF_INET) {
			v4 = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
		} else {
			v6 = {AF_INET6, htons(port), 0, in6addr_loopback, 0};
		}
	}

	static Address of(UDTSOCKET socket)
	{
		Address address(AF_INET6);
		must(UDT::getsockname(socket, &address.any, &address.length));
		return address;
	}

	int port() const
	{
		return ntohs(v4.sin_port);
	}

	std::string host() const
	{
		char text[INET6_ADDRSTRLEN] = "";
		const void *ip = any.sa_family == AF_INET ? static_cast<const void *>(&v4.sin_addr) : &v6.sin6_addr;
		inet_ntop(any.sa_family, ip, text, sizeof text);
		return text;
	}
};

inline int bind_to(UDTSOCKET socket, const Address &address)
{
	return UDT::bind(socket, &address.any, address.length);
}

inline int connect_to(UDTSOCKET socket, const Address &address)
{
	return UDT::connect(socket, &address.any, address.length);
}

inline UDTSOCKET fresh(int type = SOCK_STREAM, int family = AF_INET)
{
	return must(UDT::socket(family, type, 0));
}

inline UDTSOCKET bound(UDTSOCKET socket = fresh(), int family = AF_INET)
{
	must(bind_to(socket, Address(family)));
	return socket;
}

inline UDTSOCKET listening(UDTSOCKET socket = bound())
{
	must(UDT::listen(socket, 8));
	return socket;
}

// Both ends of a connection.
struct Pair {
	UDTSOCKET client;
	UDTSOCKET server;

	Pair(UDTSOCKET dialer, UDTSOCKET listener) : client(dialer)
	{
		must(connect_to(client, Address::of(listener)));
		server = must(UDT::accept(listener, nullptr, nullptr));
		// Stock drops what arrives before it has finished connecting, and is slow to repeat it.
		usleep(10'000);
	}

	explicit Pair(int type = SOCK_STREAM) : Pair(fresh(type), listening(bound(fresh(type))))
	{
	}
};
