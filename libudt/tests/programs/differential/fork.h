// Programs that fork.

#pragma once

#include <ccc.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <thread>
#include <vector>

#include "readiness.h"
#include "setup.h"

// The child ends with its parent, so that none is left if the test gives up.
template <class Work> pid_t start_child(Work work)
{
	const pid_t child = must(fork());
	if (child == 0) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		work();
		std::_Exit(0);
	}
	return child;
}

inline void await_child(pid_t child)
{
	int status = 0;
	must(waitpid(child, &status, 0));
	must(status == 0 ? 0 : -1);
}

template <class Work> void in_child(Work work)
{
	await_child(start_child(work));
}

// Returns the bytes that crossed.
inline int cross(const Pair &pair)
{
	char text[8];
	must(UDT::send(pair.client, "fork", 4, 0));
	return UDT::recv(pair.server, text, sizeof text, 0);
}

class WideWindow : public CCC
{
	void init() override
	{
		m_dCWndSize = 77;
	}
};

inline void fork_before_bind()
{
	const UDTSOCKET server = fresh();
	const UDTSOCKET client = fresh();
	CCCFactory<WideWindow> factory;
	must(UDT::setsockopt(client, 0, UDT_CC, &factory, sizeof factory));
	must(set(client, UDT_MSS, 1200));
	const auto use = [&](const std::string &who) {
		const Pair pair(client, listening(bound(server)));
		call("transfer in the " + who, cross(pair));
		note("UDT_MSS in the " + who, get<int>(pair.server, UDT_MSS));
		note("controller in the " + who, dynamic_cast<WideWindow *>(get<CCC *>(client, UDT_CC)) != nullptr);
	};
	in_child([&] { use("child"); });
	// A daemon forks twice, and closes the descriptors that it does not know.
	in_child([&] {
		in_child([&] {
			closefrom(3);
			use("daemon");
		});
	});
	use("parent");
}

inline void fork_after_bind()
{
	const UDTSOCKET listener = listening();
	const Pair pair(fresh(), listener);
	const int port = Address::of(listener).port();
	const UDTSOCKET client = fresh();
	const pid_t child = start_child([&] {
		Address peer;
		call("getpeername in the child", UDT::getpeername(pair.client, &peer.any, &peer.length));
		note("addresses in the child", peer.port() == port && Address::of(listener).port() == port);
		call("setsockopt in the child", set(pair.client, UDT_RCVTIMEO, 5));
		note("getsockopt in the child", get<int>(pair.client, UDT_RCVTIMEO));
		call("transfer on new sockets", cross(Pair()));
		must(connect_to(client, Address::of(listener)));
		call("close in the child", UDT::close(listener));
		must(UDT::send(client, "?", 1, 0));
		char answer = 0;
		call("answer from the parent", UDT::recv(client, &answer, 1, 0));
	});
	const UDTSOCKET accepted = must(UDT::accept(listener, nullptr, nullptr));
	char question = 0;
	must(UDT::recv(accepted, &question, 1, 0));
	must(UDT::send(accepted, "!", 1, 0));
	await_child(child);
	call("the parent's connection afterwards", cross(pair));
}

inline void fork_with_epoll()
{
	int ends[2];
	must(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
	const int poll = must(UDT::epoll_create());
	const int in = UDT_EPOLL_IN;
	const UDTSOCKET server = fresh();
	must(UDT::epoll_add_ssock(poll, ends[0], &in));
	must(UDT::epoll_add_usock(poll, server, &in));
	must(UDT::epoll_add_usock(poll, listening(), &in));
	in_child([&] {
		poll_now("inherited set", poll);
		must(connect_to(fresh(), Address::of(listening(bound(server)))));
		std::set<UDTSOCKET> readable;
		must(UDT::epoll_wait(poll, &readable, nullptr, -1));
		note("the child's listener is reported", readable == std::set{server});
		must(write(ends[1], "x", 1));
		poll_now("with a system socket", poll);
		call("epoll_release in the child", UDT::epoll_release(poll));
	});
	poll_now("the parent's set afterwards", poll);
}

// What works on stock.
inline void forks()
{
	fork_before_bind();
	fork_after_bind();
	fork_with_epoll();
}

// Other threads and the worker hold the library's locks at some of these forks.
inline void fork_under_load()
{
	const Pair pair;
	const int poll = must(UDT::epoll_create());
	const UDTSOCKET spare = fresh();
	must(set(pair.client, UDT_MAXBW, int64_t{20'000'000}));
	must(UDT::epoll_add_usock(poll, pair.server));
	const auto repeat = [](auto work) {
		std::thread([work] {
			std::vector<char> block(1 << 16);
			while (work(block.data(), static_cast<int>(block.size())) >= 0) {
			}
		}).detach();
	};
	repeat([=](char *block, int size) { return UDT::send(pair.client, block, size, 0); });
	repeat([=](char *block, int size) { return UDT::recv(pair.server, block, size, 0); });
	repeat([=](char *, int) { return set(spare, UDT_SNDTIMEO, -1) + UDT::epoll_add_usock(poll, spare); });
	int children = 0;
	for (; children < 40; children++) {
		in_child([&] {
			const std::vector<char> block(1 << 16);
			const Pair own(spare, listening());
			must(UDT::send(own.client, block.data(), static_cast<int>(block.size()), 0));
			must(UDT::epoll_add_usock(poll, own.server));
			await_readable(poll);
			Address::of(pair.client);
			must(UDT::cleanup());
		});
	}
	note("children of a busy parent", children);
}

// On stock, a child that uses a socket which its parent has bound waits for threads that it does not have.
inline void bound_before_fork()
{
	const UDTSOCKET listener = listening();
	const UDTSOCKET opened = bound();
	const Pair pair(fresh(), listener);
	const int poll = must(UDT::epoll_create());
	must(UDT::epoll_add_usock(poll, listener));
	in_child([&] {
		char byte = 0;
		int64_t offset = 0;
		UDT::accept(listener, nullptr, nullptr);
		note("message", UDT::getlasterror_desc());
		call("accept", UDT::accept(listener, nullptr, nullptr));
		call("listen", UDT::listen(opened, 1));
		call("connect", connect_to(opened, Address::of(listener)));
		call("bind to the parent's port", bind_to(fresh(), Address::of(listener)));
		call("send", UDT::send(pair.client, &byte, 1, 0));
		call("recv", UDT::recv(pair.server, &byte, 1, 0));
		call("recvfile", UDT::recvfile2(pair.server, "/dev/null", &offset, 1));
		std::set<UDTSOCKET> readable{listener};
		call("select", UDT::select(0, &readable, nullptr, nullptr, nullptr));
		std::vector<UDTSOCKET> broken;
		call("selectEx", UDT::selectEx({listener}, nullptr, nullptr, &broken, -1));
		call("epoll_wait", UDT::epoll_wait(poll, &readable, nullptr, -1));
		note("state", UDT::getsockstate(pair.client));
		in_child([&] { call("send in a grandchild", UDT::send(pair.client, &byte, 1, 0)); });
		call("close", UDT::close(pair.client));
		call("cleanup", UDT::cleanup());
	});
	call("the parent's connection afterwards", cross(pair));
	fork_under_load();
}
