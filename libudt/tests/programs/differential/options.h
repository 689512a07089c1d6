// Every option: its default, its bounds, when it may be set, and whether accepted sockets inherit it.

#pragma once

#include <ccc.h>

#include <cstring>

#include "../support.h"

struct Option {
	const char *name;
	UDTOpt id;
	int length;
	// A valid value that is not the default.
	int64_t sample;
};

constexpr Option every_option[] = {
	{"UDT_MSS", UDT_MSS, 4, 1200},
	{"UDT_SNDSYN", UDT_SNDSYN, 1, 0},
	{"UDT_RCVSYN", UDT_RCVSYN, 1, 0},
	{"UDT_FC", UDT_FC, 4, 1000},
	{"UDT_SNDBUF", UDT_SNDBUF, 4, 500'000},
	{"UDT_RCVBUF", UDT_RCVBUF, 4, 600'000},
	{"UDT_LINGER", UDT_LINGER, 8, (int64_t{7} << 32) + 1},
	{"UDP_SNDBUF", UDP_SNDBUF, 4, 100'000},
	{"UDP_RCVBUF", UDP_RCVBUF, 4, 200'000},
	{"UDT_MAXMSG", UDT_MAXMSG, 4, 1000},
	{"UDT_MSGTTL", UDT_MSGTTL, 4, 1000},
	{"UDT_RENDEZVOUS", UDT_RENDEZVOUS, 1, 1},
	{"UDT_SNDTIMEO", UDT_SNDTIMEO, 4, 1500},
	{"UDT_RCVTIMEO", UDT_RCVTIMEO, 4, 2500},
	{"UDT_REUSEADDR", UDT_REUSEADDR, 1, 0},
	{"UDT_MAXBW", UDT_MAXBW, 8, 5'000'000'000},
	{"UDT_STATE", UDT_STATE, 4, 1},
	{"UDT_EVENT", UDT_EVENT, 4, 1},
	{"UDT_SNDDATA", UDT_SNDDATA, 4, 1},
	{"UDT_RCVDATA", UDT_RCVDATA, 4, 1},
};

inline int write_option(UDTSOCKET socket, const Option &option, int64_t value)
{
	return UDT::setsockopt(socket, 0, option.id, &value, option.length);
}

inline void show(const std::string &when, UDTSOCKET socket, const Option &option)
{
	const std::string what = option.name + (" " + when);
	union {
		int64_t wide = 0;
		int32_t narrow;
		linger lingering;
	} value;
	int length = sizeof value;
	if (UDT::getsockopt(socket, 0, option.id, &value, &length) < 0) {
		call(what, UDT::ERROR);
	} else if (option.id == UDT_LINGER) {
		note(what, std::to_string(value.lingering.l_onoff) + ", " + std::to_string(value.lingering.l_linger));
	} else {
		note(what, std::to_string(length == 4 ? value.narrow : value.wide) + " in " + std::to_string(length));
	}
}

inline void change(const std::string &when, UDTSOCKET socket, const Option &option, int64_t value)
{
	call(option.name + (" set " + when), write_option(socket, option, value));
	show("after " + when, socket, option);
}

inline void bounds()
{
	for (const Option &option : every_option) {
		if (option.length == 4 && option.id < UDT_STATE) {
			for (const int value : {-1, 0, 75, 76, 9000, 20'000'000}) {
				change("to " + std::to_string(value), fresh(), option, value);
			}
		} else if (option.length == 8) {
			change("to 0", fresh(), option, 0);
		}
	}
	const UDTSOCKET narrow = fresh();
	must(set(narrow, UDT_FC, 100));
	must(set(narrow, UDT_RCVBUF, 10'000'000));
	note("UDT_RCVBUF within UDT_FC", get<int>(narrow, UDT_RCVBUF));
	must(set(narrow, UDT_MSS, 1000));
	note("UDT_SNDBUF follows UDT_MSS", get<int>(narrow, UDT_SNDBUF));

	int value = 1400;
	call("set with a short length", UDT::setsockopt(fresh(), 0, UDT_MSS, &value, 2));
	call("set an unknown option", set(fresh(), static_cast<UDTOpt>(31), value));
	// The SDK's examples do both of these.
	call("set with another length", UDT::setsockopt(fresh(), 0, UDT_MAXBW, &every_option[0].sample, 4));
	int length = 0;
	call("get with no length", UDT::getsockopt(fresh(), 0, UDT_MSS, &value, &length));
}

inline void controller_option()
{
	CCCFactory<CCC> factory;
	const auto choose = [&](UDTSOCKET socket) {
		return UDT::setsockopt(socket, 0, UDT_CC, &factory, sizeof factory);
	};
	const auto exists = [](UDTSOCKET socket) {
		CCC *controller = nullptr;
		int length = 0;
		return UDT::getsockopt(socket, 0, UDT_CC, &controller, &length) < 0 ? -1 : controller != nullptr;
	};
	const UDTSOCKET client = fresh();
	call("UDT_CC set fresh", choose(client));
	call("UDT_CC fresh", exists(client));
	call("UDT_CC bound", exists(bound(client)));
	const UDTSOCKET listener = listening();
	call("UDT_CC set listening", choose(listener));
	const Pair pair(client, listener);
	call("UDT_CC connected", exists(pair.client));
	call("UDT_CC accepted", exists(pair.server));
	call("UDT_CC set connected", choose(pair.client));
	call("UDT_CC by default", exists(Pair().client));
}

inline void options()
{
	const Pair pair;
	const UDTSOCKET listener = fresh();
	for (const Option &option : every_option) {
		show("by default", fresh(), option);
		change("fresh", fresh(), option, option.sample);
		const UDTSOCKET socket = bound();
		change("bound", socket, option, option.sample);
		must(UDT::close(socket));
		change("connected", pair.client, option, option.sample);
		if (option.id != UDT_RENDEZVOUS && option.id != UDT_RCVSYN) {
			write_option(listener, option, option.sample);
		}
	}
	const Pair heirs(fresh(), listening(bound(listener)));
	for (const Option &option : every_option) {
		show("inherited", heirs.server, option);
	}
	note("UDT_MSS agreed", get<int>(heirs.client, UDT_MSS));
	bounds();
	controller_option();
}
