// CCC, the base class of a program's congestion controllers, and Rust's way into its subclasses.
//
// An exception that leaves a callback ends the process, as it does on libudt's threads.

#include <algorithm>
#include <utility>

#include "rust.h"

namespace
{

constexpr int32_t syn_microseconds = 10'000;

void show(CCC *ccc, void (CCC::*callback)(const CPacket *), const Packet &raw)
{
	CPacket packet;
	std::copy_n(raw.header, 4, packet.header);
	packet.parts[1] = {const_cast<void *>(raw.body), raw.length};
	(ccc->*callback)(&packet);
}

// A program may store to these from any thread at any time, as the manual's own example does.
template <class T> T peek(const T &member)
{
	T value;
	__atomic_load(&member, &value, __ATOMIC_RELAXED);
	return value;
}

} // namespace

CCC::CCC() : syn_interval(syn_microseconds)
{
}

CCC::~CCC()
{
	delete[] parameter;
}

// clang-format off
void CCC::init() {}
void CCC::close() {}
void CCC::onACK(int32_t) {}
void CCC::onLoss(const int32_t *, int) {}
void CCC::onTimeout() {}
void CCC::onPktSent(const CPacket *) {}
void CCC::onPktReceived(const CPacket *) {}
void CCC::processCustomMsg(const CPacket *) {}

void CCC::setACKTimer(int milliseconds) { ack_period = milliseconds; }
void CCC::setACKInterval(int packets) { ack_interval = packets; }
void CCC::setRTO(int microseconds) { has_rto = true; rto = microseconds; }
void CCC::setMSS(int bytes) { mss = bytes; }
void CCC::setMaxCWndSize(int packets) { max_window = packets; }
void CCC::setBandwidth(int packets_per_second) { bandwidth = packets_per_second; }
void CCC::setSndCurrSeqNo(int32_t sequence) { last_sent = sequence; }
void CCC::setRcvRate(int packets_per_second) { receive_rate = packets_per_second; }
void CCC::setRTT(int microseconds) { rtt = microseconds; }

void longhaul_udt_factory_delete(CCCVirtualFactory *factory) noexcept { delete factory; }
void longhaul_udt_ccc_delete(CCC *ccc) noexcept { delete ccc; }
void longhaul_udt_ccc_close(CCC *ccc) noexcept { ccc->close(); }
void longhaul_udt_ccc_on_ack(CCC *ccc, int32_t next_expected) noexcept { ccc->onACK(next_expected); }
void longhaul_udt_ccc_on_loss(CCC *ccc, const int32_t *list, int length) noexcept { ccc->onLoss(list, length); }
void longhaul_udt_ccc_on_timeout(CCC *ccc) noexcept { ccc->onTimeout(); }
void longhaul_udt_ccc_on_sent(CCC *ccc, const Packet *packet) noexcept { show(ccc, &CCC::onPktSent, *packet); }
void longhaul_udt_ccc_on_received(CCC *ccc, const Packet *packet) noexcept { show(ccc, &CCC::onPktReceived, *packet); }
void longhaul_udt_ccc_on_custom(CCC *ccc, const Packet *packet) noexcept { show(ccc, &CCC::processCustomMsg, *packet); }
// clang-format on

void CCC::setUserParam(const char *bytes, int size)
{
	char *copy = new char[size];
	std::copy_n(bytes, size, copy);
	delete[] std::exchange(parameter, copy);
	parameter_size = size;
}

void CCC::sendCustomMsg(CPacket &packet) const
{
	Packet raw = {{}, packet.data, packet.parts[1].iov_len};
	std::copy_n(packet.header, 4, raw.header);
	longhaul_udt_send_custom(socket, &raw);
}

const CPerfMon *CCC::getPerfInfo()
{
	longhaul_udt_trace(socket, &trace);
	return &trace;
}

CCCVirtualFactory *longhaul_udt_factory_clone(CCCVirtualFactory *factory) noexcept
try {
	return factory->clone();
} catch (...) {
	return nullptr;
}

// The connection stands by now, so a factory that fails leaves it the base class and its fixed window.
CCC *longhaul_udt_ccc_create(CCCVirtualFactory *factory) noexcept
try {
	CCC *ccc = factory->create();
	return ccc != nullptr ? ccc : new CCC;
} catch (...) {
	return new CCC;
}

void longhaul_udt_ccc_init(CCC *ccc, int socket, int mss, int max_window) noexcept
{
	ccc->socket = socket;
	ccc->setMSS(mss);
	ccc->setMaxCWndSize(max_window);
	ccc->init();
}

void longhaul_udt_ccc_inform(CCC *ccc, const Conditions *conditions) noexcept
{
	ccc->setBandwidth(conditions->bandwidth);
	ccc->setRcvRate(conditions->receive_rate);
	ccc->setRTT(conditions->rtt);
	ccc->setSndCurrSeqNo(conditions->last_sent);
}

Decisions longhaul_udt_ccc_decisions(const CCC *ccc) noexcept
{
	return {peek(ccc->period), peek(ccc->window), peek(ccc->ack_period), peek(ccc->ack_interval),
	        peek(ccc->rto)};
}
