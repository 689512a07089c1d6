// epoll, select and selectEx.

#pragma once

#include <thread>
#include <vector>

#include "../support.h"

// Asks about all four sets, and prints their sizes.
inline void poll_now(const std::string &what, int poll)
{
	std::set<int> sets[4] = {{-7}, {-7}, {-7}, {-7}};
	const int count = UDT::epoll_wait(poll, &sets[0], &sets[1], 0, &sets[2], &sets[3]);
	std::string text =
		count < 0 ? "error " + std::to_string(UDT::getlasterror_code()) : std::to_string(count);
	for (const auto &ready : sets) {
		text += " " + std::to_string(ready.size());
	}
	note(what, text);
}

inline void await_readable(int poll)
{
	std::set<UDTSOCKET> readable;
	must(UDT::epoll_wait(poll, &readable, nullptr, -1));
}

inline void epoll_mistakes()
{
	const int released = must(UDT::epoll_create());
	call("epoll_release", UDT::epoll_release(released));
	call("epoll_release twice", UDT::epoll_release(released));
	call("epoll_add_usock to no set", UDT::epoll_add_usock(released, fresh()));
	call("epoll_add_ssock to no set", UDT::epoll_add_ssock(released, 0));
	call("epoll_remove_usock from no set", UDT::epoll_remove_usock(released, fresh()));
	call("epoll_remove_ssock from no set", UDT::epoll_remove_ssock(released, 0));
	poll_now("epoll_wait on no set", released);

	const int poll = must(UDT::epoll_create());
	call("epoll_add_usock unknown", UDT::epoll_add_usock(poll, UDT::INVALID_SOCK));
	call("epoll_add_ssock unknown", UDT::epoll_add_ssock(poll, -1));
	call("epoll_remove_usock unknown", UDT::epoll_remove_usock(poll, UDT::INVALID_SOCK));
	call("epoll_remove_usock absent", UDT::epoll_remove_usock(poll, fresh()));
	call("epoll_remove_ssock absent", UDT::epoll_remove_ssock(poll, 0));
	call("epoll_wait forever for nothing", UDT::epoll_wait(poll, nullptr, nullptr, -1));
	poll_now("epoll_wait on an empty set", poll);
	std::set<UDTSOCKET> readable;
	call("epoll_wait forever on an empty set", UDT::epoll_wait(poll, &readable, nullptr, -1));
	must(UDT::epoll_add_usock(poll, fresh()));
	call("epoll_wait too late", UDT::epoll_wait(poll, &readable, nullptr, 20));
}

inline void epoll_system()
{
	int ends[2];
	must(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
	const int poll = must(UDT::epoll_create());
	const int in = UDT_EPOLL_IN;
	call("epoll_add_ssock", UDT::epoll_add_ssock(poll, ends[0], &in));
	call("epoll_add_ssock twice", UDT::epoll_add_ssock(poll, ends[0], &in));
	poll_now("system idle", poll);
	must(write(ends[1], "x", 1));
	poll_now("system readable", poll);
	must(UDT::epoll_add_ssock(poll, ends[1]));
	poll_now("system readable and writable", poll);
	call("epoll_remove_ssock", UDT::epoll_remove_ssock(poll, ends[0]));
	poll_now("system writable", poll);
}

inline void epoll()
{
	epoll_mistakes();
	epoll_system();
	const int poll = must(UDT::epoll_create());
	const UDTSOCKET listener = listening();
	const UDTSOCKET client = fresh();
	const int in = UDT_EPOLL_IN;
	call("epoll_add_usock", UDT::epoll_add_usock(poll, listener, &in));
	call("epoll_add_usock twice", UDT::epoll_add_usock(poll, listener, &in));
	const int everything = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(everything, listener));
	poll_now("idle listener", poll);
	must(connect_to(client, Address::of(listener)));
	await_readable(poll);
	poll_now("listener with a caller", poll);
	const UDTSOCKET server = must(UDT::accept(listener, nullptr, nullptr));
	poll_now("listener after accepting", poll);
	must(UDT::epoll_add_usock(poll, server));
	poll_now("idle connection", poll);
	must(UDT::send(client, "xy", 2, 0));
	await_readable(poll);
	poll_now("connection with data", poll);
	poll_now("listener watched for everything", everything);

	must(UDT::epoll_add_usock(poll, client));
	UDTSOCKET readable[2] = {};
	UDTSOCKET writable[2] = {};
	int readers = 2;
	int writers = 1;
	call("epoll_wait2", UDT::epoll_wait2(poll, readable, &readers, writable, &writers, 0));
	note("epoll_wait2 fills", readers == 1 && readable[0] == server && writers == 1 && writable[1] == 0);
	call("epoll_remove_usock", UDT::epoll_remove_usock(poll, client));

	const int reads = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(reads, server, &in));
	poll_now("watching for data alone", reads);
	char buffer[2];
	must(UDT::recv(server, buffer, 1, 0));
	poll_now("data half read", reads);
	must(UDT::recv(server, buffer, 1, 0));
	poll_now("data all read", reads);
	// Stock soon forgets a broken socket unless it holds data.
	must(UDT::send(client, "z", 1, 0));
	await_readable(poll);
	must(UDT::close(client));
	await([&] { return UDT::getsockstate(server) == BROKEN; });
	poll_now("broken connection", poll);
	must(UDT::close(server));
	poll_now("closed connection", poll);

	const int late = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(late, listening()));
	std::thread waiter([&] { await_readable(late); });
	usleep(50'000);
	must(UDT::epoll_add_usock(late, listener, &in));
	must(connect_to(fresh(), Address::of(listener)));
	waiter.join();
	poll_now("added during a wait", late);

	const int doomed = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(doomed, listening()));
	std::set<UDTSOCKET> none;
	std::thread orphan([&] { call("released during a wait", UDT::epoll_wait(doomed, &none, nullptr, -1)); });
	usleep(50'000);
	must(UDT::epoll_release(doomed));
	orphan.join();
}

inline void select_now(const std::string &what, UDTSOCKET socket)
{
	UDT::UDSET sets[3] = {{socket}, {socket}, {socket}};
	const timeval moment = {0, 1000};
	call("select " + what, UDT::select(0, &sets[0], &sets[1], &sets[2], &moment));
	std::vector<UDTSOCKET> lists[3] = {{-7}, {-7}, {-7}};
	call("selectEx " + what, UDT::selectEx({socket}, &lists[0], &lists[1], &lists[2], 1));
	std::string sizes;
	for (int i = 0; i < 3; i++) {
		sizes += std::to_string(sets[i].size()) + "/" + std::to_string(lists[i].size()) + ";";
	}
	note("sets " + what, sizes);
}

inline void selects()
{
	const timeval now = {};
	UDT::UDSET none;
	call("select with no sets", UDT::select(0, nullptr, nullptr, nullptr, &now));
	call("select with an empty set", UDT::select(0, &none, nullptr, nullptr, &now));
	call("selectEx with no sets", UDT::selectEx({fresh()}, nullptr, nullptr, nullptr, 0));
	select_now("unknown", UDT::INVALID_SOCK);
	const UDTSOCKET client = fresh();
	select_now("fresh", client);
	const UDTSOCKET listener = listening();
	select_now("idle listener", listener);
	must(connect_to(client, Address::of(listener)));
	UDT::UDSET readable = {listener, client};
	call("select until a caller comes", UDT::select(0, &readable, nullptr, nullptr, nullptr));
	select_now("listener with a caller", listener);
	const UDTSOCKET server = must(UDT::accept(listener, nullptr, nullptr));
	select_now("idle connection", server);
	must(UDT::send(client, "x", 1, 0));
	std::vector<UDTSOCKET> ready;
	call("selectEx until data comes", UDT::selectEx({client, server}, &ready, nullptr, nullptr, -1));
	select_now("connection with data", server);
	must(UDT::close(client));
	await([&] { return UDT::getsockstate(server) == BROKEN; });
	select_now("broken connection", server);
}
