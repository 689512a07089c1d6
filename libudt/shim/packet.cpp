// CPacket, as controllers read and make it.

#include <cstring>

#include "abi.h"

namespace
{

constexpr uint32_t control_flag = 0x8000'0000;
constexpr int user_defined = 0x7FFF;

} // namespace

const int CPacket::m_iPktHdrSize = sizeof header;

CPacket::CPacket()
	: sequence(header[0]), message(header[1]), timestamp(header[2]), destination(header[3]),
	  data(parts[1].iov_base), parts{{header, sizeof header}, {nullptr, 0}}
{
}

CPacket::~CPacket() = default;

int CPacket::getLength() const
{
	return static_cast<int>(parts[1].iov_len);
}

void CPacket::setLength(int length)
{
	parts[1].iov_len = length;
}

void CPacket::pack(int type, void *word, void *body, int size)
{
	header[0] = static_cast<int32_t>(control_flag | static_cast<uint32_t>(type) << 16);
	if (word != nullptr && type == user_defined) {
		header[0] |= *static_cast<int32_t *>(word);
	} else if (word != nullptr) {
		header[1] = *static_cast<int32_t *>(word);
	}
	data = body != nullptr ? body : &padding;
	setLength(body != nullptr ? size : static_cast<int>(sizeof padding));
}

iovec *CPacket::getPacketVector()
{
	return parts;
}

int CPacket::getFlag() const
{
	return header[0] >> 31 & 1;
}

int CPacket::getType() const
{
	return header[0] >> 16 & 0x7FFF;
}

int CPacket::getExtendedType() const
{
	return header[0] & 0xFFFF;
}

int32_t CPacket::getAckSeqNo() const
{
	return header[1];
}

int CPacket::getMsgBoundary() const
{
	return header[1] >> 30 & 3;
}

bool CPacket::getMsgOrderFlag() const
{
	return (header[1] >> 29 & 1) != 0;
}

int32_t CPacket::getMsgSeq() const
{
	return header[1] & 0x1FFF'FFFF;
}

// The caller owns both the copy and its data.
CPacket *CPacket::clone() const
{
	auto *copy = new CPacket;
	std::memcpy(copy->header, header, sizeof header);
	copy->parts[1] = {new char[parts[1].iov_len], parts[1].iov_len};
	if (data != nullptr) {
		std::memcpy(copy->data, data, parts[1].iov_len);
	}
	return copy;
}
