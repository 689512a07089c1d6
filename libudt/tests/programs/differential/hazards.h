// Calls on which stock crashes, hangs or overruns a buffer.

#pragma once

#include <ccc.h>

#include <stdexcept>

#include "setup.h"
#include "transfer.h"

inline void bad_pointers()
{
	const Pair pair;
	Address address;
	int length = 4;
	call("bind to null", UDT::bind(fresh(), nullptr, address.length));
	call("connect to null", UDT::connect(fresh(), nullptr, address.length));
	call("getsockname into null", UDT::getsockname(pair.client, nullptr, &length));
	call("getpeername with no length", UDT::getpeername(pair.client, &address.any, nullptr));
	call("setsockopt from null", UDT::setsockopt(fresh(), 0, UDT_MSS, nullptr, 4));
	call("getsockopt into null", UDT::getsockopt(fresh(), 0, UDT_MSS, nullptr, &length));
	call("send from null", UDT::send(pair.client, nullptr, 1, 0));
	call("recv into null", UDT::recv(pair.client, nullptr, 1, 0));
	call("perfmon into null", UDT::perfmon(pair.client, nullptr));
	call("sendfile2 with no offset", UDT::sendfile2(pair.client, "/dev/zero", nullptr, 1));
	int64_t offset = 0;
	call("sendfile2 in empty blocks", UDT::sendfile2(pair.client, "/dev/zero", &offset, 1, 0));
}

// Decides what no controller should.
class Senseless : public CCC
{
	void init() override
	{
		m_dPktSndPeriod = __builtin_nan("");
		m_dCWndSize = __builtin_inf();
		setACKTimer(-1);
		setACKInterval(-1);
		setRTO(0);
	}
};

class Unmakeable : public CCC
{
  public:
	Unmakeable()
	{
		throw std::runtime_error("no");
	}
};

template <class Controller> int send_under()
{
	const UDTSOCKET socket = fresh();
	CCCFactory<Controller> factory;
	must(UDT::setsockopt(socket, 0, UDT_CC, &factory, sizeof factory));
	const Pair pair(socket, listening());
	must(UDT::send(pair.client, "x", 1, 0));
	char byte = 0;
	return UDT::recv(pair.server, &byte, 1, 0);
}

inline void hazards()
{
	const UDTSOCKET eager = with(UDT_RCVSYN, false);
	const int poll = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(poll, eager));
	must(connect_to(eager, Address::of(listening(bound(fresh(SOCK_DGRAM))))));
	std::set<UDTSOCKET> writable;
	call("epoll_wait for a refusal", UDT::epoll_wait(poll, nullptr, &writable, -1));

	bad_pointers();
	call("a senseless controller", send_under<Senseless>());
	call("a controller that cannot be made", send_under<Unmakeable>());

	const Pair pair;
	must(set(pair.server, UDT_RCVSYN, false));
	must(set(pair.server, UDT_RCVTIMEO, 0));
	std::thread sender([&] {
		usleep(50'000);
		must(UDT::send(pair.client, "late", 4, 0));
	});
	int64_t offset = 0;
	call("recvfile on a socket that does not block", UDT::recvfile2(pair.server, "/dev/null", &offset, 4));
	sender.join();

	std::atexit([] {
		call("close nothing while exiting", UDT::close(UDT::INVALID_SOCK));
		call("cleanup while exiting", UDT::cleanup());
	});
	std::exit(0);
}
