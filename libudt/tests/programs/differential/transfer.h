// Streams, messages and files, and the statistics that they leave.

#pragma once

#include <sys/mman.h>

#include <thread>
#include <vector>

#include "../support.h"

inline void await_data(UDTSOCKET socket)
{
	await([&] { return get<int>(socket, UDT_RCVDATA) > 0; });
}

// A connection with small buffers, which are soon full.
inline Pair narrow_pair(int type)
{
	const UDTSOCKET ends[] = {fresh(type), fresh(type)};
	for (const UDTSOCKET end : ends) {
		must(set(end, UDT_SNDBUF, 50'000));
		must(set(end, UDT_RCVBUF, 50'000));
	}
	return {ends[0], listening(bound(ends[1]))};
}

// What streams and messages have in common.
template <class Send, class Receive> void exchange(int type, Send send, Receive receive)
{
	char buffer[1000] = "";
	call("send unconnected", send(fresh(type), "x", 1));
	call("receive unconnected", receive(fresh(type), buffer, 1));
	const auto [client, server] = Pair(type);
	call("send nothing", send(client, buffer, 0));
	call("send less than nothing", send(client, buffer, -1));
	call("receive nothing", receive(server, buffer, 0));
	must(set(server, UDT_RCVTIMEO, 20));
	call("receive too late", receive(server, buffer, 1));
	must(set(server, UDT_RCVTIMEO, 0));
	call("receive with no time", receive(server, buffer, 1));
	must(set(server, UDT_RCVSYN, false));
	call("receive without blocking", receive(server, buffer, 1));

	call("send", send(client, "first words", 11));
	await_data(server);
	note("UDT_RCVDATA", get<int>(server, UDT_RCVDATA));
	await([server = server] { return get<int>(server, UDT_EVENT) == (UDT_EPOLL_IN | UDT_EPOLL_OUT); });
	call("receive a part", receive(server, buffer, 5));
	note("the part", buffer);
	call("receive the rest", receive(server, buffer, sizeof buffer));

	call("send before closing", send(client, "last", 4));
	// Stock soon forgets a broken socket unless it holds data.
	must(send(client, "unread", 6));
	call("close", UDT::close(client));
	await([server = server] { return UDT::getsockstate(server) == BROKEN; });
	call("receive what came before the close", receive(server, buffer, 2));
	call("send broken", send(server, "x", 1));
	UDT::TRACEINFO trace;
	call("perfmon broken", UDT::perfmon(server, &trace));
	call("setsockopt broken", set(server, UDT_SNDTIMEO, 1));
	Address peer;
	call("getpeername broken", UDT::getpeername(server, &peer.any, &peer.length));

	const Pair cut(type);
	std::thread reader([&] { call("receive ended by the peer", receive(cut.server, buffer, 1)); });
	usleep(50'000);
	must(UDT::close(cut.client));
	reader.join();

	const Pair full = narrow_pair(type);
	must(set(full.client, UDT_SNDTIMEO, 300));
	int sent = 0;
	await([&] { return (sent = send(full.client, buffer, sizeof buffer)) <= 0; });
	call("send too late", sent);
	must(set(full.client, UDT_SNDSYN, false));
	await([&] { return (sent = send(full.client, buffer, sizeof buffer)) <= 0; });
	call("send without blocking", sent);
	note("UDT_SNDDATA when full", get<int>(full.client, UDT_SNDDATA) > 0);
	call("close without blocking", UDT::close(full.client));
}

inline void statistics()
{
	UDT::TRACEINFO trace{};
	call("perfmon unconnected", UDT::perfmon(fresh(), &trace));
	const Pair pair;
	const std::vector<char> data(14'000);
	must(UDT::send(pair.client, data.data(), 14'000, 0));
	await([&] { return get<int>(pair.client, UDT_SNDDATA) == 0; });
	call("perfmon", UDT::perfmon(pair.client, &trace, false));
	note("new packets in all", trace.pktSentTotal - trace.pktRetransTotal);
	note("ACKs came", trace.pktRecvACK > 0 && trace.pktRecvACKTotal == trace.pktRecvACK);
	note("rates and times", trace.mbpsSendRate > 0 && trace.msRTT > 0 && trace.msTimeStamp > 0);
	note("windows", trace.pktFlowWindow > 8000 && trace.pktCongestionWindow > 0);
	note("byteAvailSndBuf", trace.byteAvailSndBuf);
	must(UDT::perfmon(pair.client, &trace));
	note("new packets before clearing", trace.pktSent - trace.pktRetrans);
	must(UDT::perfmon(pair.client, &trace));
	note("new packets after clearing", trace.pktSent - trace.pktRetrans);
	must(UDT::perfmon(pair.server, &trace));
	note("packets came", trace.pktRecvTotal >= 10 && trace.pktSentACKTotal > 0 && trace.mbpsRecvRate > 0);
}

inline void streams()
{
	char byte = 0;
	call("sendmsg on a stream", UDT::sendmsg(fresh(), &byte, 1));
	call("recvmsg on a stream", UDT::recvmsg(fresh(), &byte, 1));
	exchange(
		SOCK_STREAM, [](UDTSOCKET to, const char *data, int size) { return UDT::send(to, data, size, 0); },
		[](UDTSOCKET from, char *data, int size) { return UDT::recv(from, data, size, 0); });
	statistics();
}

inline void messages()
{
	std::vector<char> buffer(100'000);
	call("send on a message socket", UDT::send(fresh(SOCK_DGRAM), buffer.data(), 1, 0));
	call("recv on a message socket", UDT::recv(fresh(SOCK_DGRAM), buffer.data(), 1, 0));
	exchange(
		SOCK_DGRAM, [](UDTSOCKET to, const char *data, int size) { return UDT::sendmsg(to, data, size); },
		UDT::recvmsg);
	const Pair pair = narrow_pair(SOCK_DGRAM);
	call("sendmsg too large", UDT::sendmsg(pair.client, buffer.data(), 100'000));
	for (const int size : {1, 1456, 1457, 20'000}) {
		must(UDT::sendmsg(pair.client, buffer.data(), size, 60'000, true));
		call("recvmsg of " + std::to_string(size), UDT::recvmsg(pair.server, buffer.data(), 100'000));
	}
}

// The path of a file that goes with the process.
inline std::string temporary(const std::string &contents)
{
	std::string path = "/proc/self/fd/" + std::to_string(must(memfd_create("file", 0)));
	std::ofstream(path) << contents;
	return path;
}

inline void files()
{
	const std::string source = temporary("0123456789");
	const std::string target = temporary("..........");
	std::fstream in(source);
	std::fstream out(target);
	int64_t from = 2;
	int64_t to = 1;
	call("sendfile unconnected", UDT::sendfile(fresh(), in, from, 1));
	call("recvfile unconnected", UDT::recvfile(fresh(), out, to, 1));
	call("sendfile on a message socket", UDT::sendfile(fresh(SOCK_DGRAM), in, from, 1));
	call("recvfile on a message socket", UDT::recvfile(fresh(SOCK_DGRAM), out, to, 1));

	const Pair pair;
	const auto report = [&](const std::string &what) {
		out.flush();
		std::string contents;
		std::ifstream(target) >> contents;
		note(what, std::to_string(from) + " to " + std::to_string(to) + " in " + contents);
	};
	call("sendfile nothing", UDT::sendfile(pair.client, in, from, 0));
	call("recvfile nothing", UDT::recvfile(pair.server, out, to, -1));
	call("sendfile", UDT::sendfile(pair.client, in, from, 5, 2));
	call("recvfile", UDT::recvfile(pair.server, out, to, 5, 3));
	report("after a part");
	call("sendfile past the end", UDT::sendfile(pair.client, in, from, 100));
	call("recvfile the rest", UDT::recvfile(pair.server, out, to, 3));
	report("after the rest");
	from = to = 0;
	call("sendfile2", UDT::sendfile2(pair.client, source.c_str(), &from, 4));
	call("recvfile2", UDT::recvfile2(pair.server, target.c_str(), &to, 4));
	report("after paths");
	call("sendfile2 of no file", UDT::sendfile2(pair.client, "/proc/self/none", &from, 1));
	std::fstream unopened;
	call("sendfile unopened", UDT::sendfile(pair.client, unopened, from, 1));
	from = -1;
	call("sendfile before the start", UDT::sendfile(pair.client, in, from, 1));

	const Pair failing = narrow_pair(SOCK_STREAM);
	std::thread receiver([&] {
		std::fstream full("/dev/full", std::ios::out);
		to = 0;
		call("recvfile to a full disk", UDT::recvfile(failing.server, full, to, 10'000'000));
		// Stock's sender looks for the report only once it has room again.
		std::vector<char> sink(100'000);
		await([&] { return UDT::recv(failing.server, sink.data(), 100'000, 0) < 0; });
	});
	from = 0;
	const int64_t sent = UDT::sendfile2(failing.client, "/dev/zero", &from, 10'000'000, 10'000);
	const int code = UDT::getlasterror_code();
	must(UDT::close(failing.client));
	receiver.join();
	note("sendfile to a full disk", sent < 0 ? code : 0);
}
