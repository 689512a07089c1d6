// Prints what CPacket's members do. Two libraries should print the same.

#include <packet.h>

#include <cstdio>

namespace
{

void describe(CPacket &packet)
{
	std::printf(
		"%08x %08x: flag %d, type %d.%d, ack %d, message %d %d %d, %d + %d bytes, first %d\n",
		packet.m_iSeqNo, packet.m_iMsgNo, packet.getFlag(), packet.getType(), packet.getExtendedType(),
		packet.getAckSeqNo(), packet.getMsgBoundary(), packet.getMsgOrderFlag(), packet.getMsgSeq(),
		static_cast<int>(packet.getPacketVector()[0].iov_len), packet.getLength(), packet.m_pcData[0]);
}

} // namespace

int main()
{
	int32_t word = 0x1234;
	char body[] = "a body of 16 ...";
	const struct {
		int type;
		void *word;
		void *body;
	} controls[] = {{0, nullptr, body},    {1, nullptr, nullptr},   {2, &word, body}, {3, nullptr, body},
	                {5, nullptr, nullptr}, {6, &word, nullptr},     {7, &word, body}, {8, &word, nullptr},
	                {0x7FFF, &word, body}, {0x7FFF, &word, nullptr}};
	for (const auto &control : controls) {
		CPacket packet;
		packet.pack(control.type, control.word, control.body, 16);
		describe(packet);
	}

	CPacket data;
	data.m_iSeqNo = 0x7654'3210;
	data.m_iMsgNo = static_cast<int32_t>(0xA000'0007);
	data.m_pcData = body;
	data.setLength(CPacket::m_iPktHdrSize - 1);
	CPacket *copy = data.clone();
	body[0] = 'z';
	describe(data);
	describe(*copy);
	delete[] copy->m_pcData;
	delete copy;
}
