// Compiles only if the shim's classes are laid out as the installed headers' are.

#include <ccc.h>
#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <string>

namespace shim
{
#include "../../shim/abi.h"
}

#define SAME_SIZE(type)                                                                                      \
	static_assert(sizeof(type) == sizeof(shim::type) && alignof(type) == alignof(shim::type))
#define SAME(type, theirs, ours)                                                                             \
	static_assert(offsetof(type, theirs) == offsetof(shim::type, ours) &&                                    \
	              sizeof(decltype(type::theirs)) == sizeof(decltype(shim::type::ours)))

SAME_SIZE(CUDTException);
SAME(CUDTException, m_iMajor, major);
SAME(CUDTException, m_iMinor, minor);
SAME(CUDTException, m_iErrno, system_error);
SAME(CUDTException, m_strMsg, message);

SAME_SIZE(CPerfMon);

SAME_SIZE(CPacket);
SAME(CPacket, m_iSeqNo, sequence);
SAME(CPacket, m_iMsgNo, message);
SAME(CPacket, m_iTimeStamp, timestamp);
SAME(CPacket, m_iID, destination);
SAME(CPacket, m_pcData, data);
SAME(CPacket, m_nHeader, header);
SAME(CPacket, m_PacketVector, parts);

SAME_SIZE(CCC);
SAME(CCC, m_iSYNInterval, syn_interval);
SAME(CCC, m_dPktSndPeriod, period);
SAME(CCC, m_dCWndSize, window);
SAME(CCC, m_iBandwidth, bandwidth);
SAME(CCC, m_dMaxCWndSize, max_window);
SAME(CCC, m_iMSS, mss);
SAME(CCC, m_iSndCurrSeqNo, last_sent);
SAME(CCC, m_iRcvRate, receive_rate);
SAME(CCC, m_iRTT, rtt);
SAME(CCC, m_pcParam, parameter);
SAME(CCC, m_iPSize, parameter_size);
SAME(CCC, m_PerfInfo, trace);

int main()
{
}
