// One end of a transfer under a user-defined controller: one of the SDK's, or one that reports its calls.
//
//     controlled blast|tcp|witness listen|connect IP PORT

#include <cc.h>

#include <algorithm>
#include <chrono>
#include <mutex>
#include <vector>

#include "support.h"

namespace
{

constexpr int chunk_bytes = 20'000;
constexpr int user_defined = 0x7FFF;
constexpr int32_t question = 7;
constexpr int32_t answer = 8;
constexpr int32_t words[] = {0x0102'0304, -2};

// How far `to` is ahead of `from`, in sequence numbers that wrap at 31 bits.
int32_t ahead(int32_t from, int32_t to)
{
	return static_cast<int32_t>((static_cast<uint32_t>(to) - from) << 1) >> 1;
}

// Prints each fact once, when it first holds.
class Witness : public CCC
{
  public:
	~Witness() override
	{
		seen("destroyed");
	}

	bool has_seen(const std::set<std::string> &wanted)
	{
		const std::lock_guard guard(lock);
		return std::includes(facts.begin(), facts.end(), wanted.begin(), wanted.end());
	}

	void send(int32_t subtype)
	{
		int32_t body[] = {words[0], words[1]};
		CPacket packet;
		packet.pack(user_defined, &subtype, body, sizeof body);
		packet.m_iMsgNo = 99;
		sendCustomMsg(packet);
	}

  private:
	void init() override
	{
		m_dPktSndPeriod = 200;
		m_dCWndSize = 64;
		setACKTimer(2);
		setRTO(400'000);
		setUserParam("abc", 4);
		first = ahead(-1, m_iSndCurrSeqNo) & 0x7FFF'FFFF;
		check("init", m_iMSS == 1500 && m_iSYNInterval == 10'000 && m_dMaxCWndSize >= 8192 && m_iRTT > 0);
		check("parameter", m_iPSize == 4 && std::string(m_pcParam) == "abc");
	}

	void close() override
	{
		seen("close");
	}

	void onACK(int32_t next) override
	{
		check("onACK", was_sent(next - 1) || next == first);
		if (getPerfInfo()->pktSentTotal > 0 && m_iRcvRate > 16 && m_iBandwidth > 1) {
			seen("estimates");
		}
	}

	void onLoss(const int32_t *list, int length) override
	{
		check("onLoss",
		      length > 0 && was_sent(list[0]) && list[length - 1] >= 0 && was_sent(list[length - 1]));
	}

	void onTimeout() override
	{
		seen("onTimeout");
	}

	void onPktSent(const CPacket *packet) override
	{
		check("onPktSent", is_data(packet) && ahead(first, packet->m_iSeqNo) >= 0);
	}

	void onPktReceived(const CPacket *packet) override
	{
		check("onPktReceived", is_data(packet));
	}

	void processCustomMsg(const CPacket *packet) override
	{
		const auto *body = reinterpret_cast<const int32_t *>(packet->m_pcData);
		const bool intact = packet->getType() == user_defined && packet->m_iMsgNo == 99 &&
		                    packet->getLength() == sizeof words && body[0] == words[0] && body[1] == words[1];
		if (packet->getExtendedType() == question) {
			check("question", intact);
			send(answer);
		} else {
			check("answer", intact && packet->getExtendedType() == answer);
		}
	}

	static bool is_data(const CPacket *packet)
	{
		return packet->getFlag() == 0 && packet->getLength() > 0 && packet->m_pcData[0] == 'x';
	}

	bool was_sent(int32_t sequence) const
	{
		return ahead(first, sequence) >= 0 && ahead(sequence, m_iSndCurrSeqNo) >= 0;
	}

	void check(const std::string &fact, bool holds)
	{
		seen(holds ? fact : "WRONG " + fact);
	}

	void seen(const std::string &fact)
	{
		const std::lock_guard guard(lock);
		if (facts.insert(fact).second) {
			note("seen", fact);
		}
	}

	int32_t first = 0;
	std::mutex lock;
	std::set<std::string> facts;
};

template <class Controller> UDTSOCKET under()
{
	const UDTSOCKET socket = fresh();
	CCCFactory<Controller> factory;
	must(UDT::setsockopt(socket, 0, UDT_CC, &factory, sizeof factory));
	return socket;
}

template <class Controller> Controller &controller_of(UDTSOCKET socket)
{
	return dynamic_cast<Controller &>(*get<CCC *>(socket, UDT_CC));
}

void receive(UDTSOCKET listener, const Address &address)
{
	must(bind_to(listener, address));
	const UDTSOCKET socket = must(UDT::accept(listening(listener), nullptr, nullptr));
	std::vector<char> chunk(chunk_bytes);
	int64_t total = 0;
	// The last byte says that it is, since the packet that closes a connection may be lost.
	for (bool ended = false; !ended;) {
		const int count = must(UDT::recv(socket, chunk.data(), chunk_bytes, 0));
		total += count;
		ended = chunk[count - 1] == '.';
	}
	note("bytes", total);
	pause();
}

void transmit(UDTSOCKET socket, const Address &address, const std::string &kind)
{
	must(connect_to(socket, address));
	const auto start = std::chrono::steady_clock::now();
	const std::string chunk(chunk_bytes, 'x');
	int64_t total = 0;
	const auto send = [&] { total += must(UDT::send(socket, chunk.data(), chunk_bytes, 0)); };
	const auto drain = [&] { await([&] { return get<int>(socket, UDT_SNDDATA) == 0; }); };
	if (kind == "witness") {
		auto &witness = controller_of<Witness>(socket);
		while (!witness.has_seen({"onLoss", "onTimeout", "answer", "estimates"})) {
			await([&] { return get<int>(socket, UDT_SNDDATA) < 100; });
			send();
			witness.send(question);
		}
	} else {
		if (kind == "blast") {
			controller_of<CUDPBlast>(socket).setRate(8);
		}
		for (int i = 0; i < 10; i++) {
			send();
		}
	}
	total += must(UDT::send(socket, "x.", 2, 0));
	drain();

	UDT::TRACEINFO trace;
	must(UDT::perfmon(socket, &trace));
	note("bytes", total);
	note("period", static_cast<int64_t>(trace.usPktSndPeriod));
	note("window", trace.pktCongestionWindow);
	note("milliseconds", (std::chrono::steady_clock::now() - start) / std::chrono::milliseconds(1));
	must(UDT::close(socket));
	if (kind == "witness") {
		UDT::cleanup();
	}
}

} // namespace

int main(int argc, char **argv)
{
	Address address(AF_INET, argc == 5 ? std::atoi(argv[4]) : 0);
	if (argc != 5 || inet_pton(AF_INET, argv[3], &address.v4.sin_addr) != 1) {
		std::fputs("usage: controlled blast|tcp|witness listen|connect IP PORT\n", stderr);
		return 2;
	}
	must(UDT::startup());
	const std::string kind = argv[1];
	const UDTSOCKET socket = kind == "blast" ? under<CUDPBlast>()
	                         : kind == "tcp" ? under<CTCP>()
	                                         : under<Witness>();
	if (std::string(argv[2]) == "listen") {
		receive(socket, address);
	} else {
		transmit(socket, address, kind);
	}
	std::_Exit(0);
}
