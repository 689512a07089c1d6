// The classes that programs share with libudt.
//
// Programs have the layouts and the order of virtual functions compiled in, and find the rest by mangled
// name. Data members have no mangled names, so theirs are free. A test holds all of this against the
// installed headers.

#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <string>

class CUDTException
{
  public:
	CUDTException(int major, int minor, int system_error);
	CUDTException(const CUDTException &other);
	virtual ~CUDTException();
	virtual const char *getErrorMessage();
	virtual int getErrorCode() const;
	virtual void clear();

	static const int SUCCESS, ECONNSETUP, ENOSERVER, ECONNREJ, ESOCKFAIL, ESECFAIL, ECONNFAIL, ECONNLOST,
		ENOCONN, ERESOURCE, ETHREAD, ENOBUF, EFILE, EINVRDOFF, ERDPERM, EINVWROFF, EWRPERM, EINVOP,
		EBOUNDSOCK, ECONNSOCK, EINVPARAM, EINVSOCK, EUNBOUNDSOCK, ENOLISTEN, ERDVNOSERV, ERDVUNBOUND,
		ESTREAMILL, EDGRAMILL, EDUPLISTEN, ELARGEMSG, EINVPOLLID, EASYNCFAIL, EASYNCSND, EASYNCRCV, ETIMEOUT,
		EPEERERR, EUNKNOWN;

	int major;
	int minor;
	int system_error;
	std::string message;
	std::string unused[2];
};

// Only Rust fills this in; see trace.rs.
struct CPerfMon {
	int64_t total_time_and_packets[3];
	int total_events[7];
	int64_t busy_time_and_recent_packets[3];
	int recent_events[7];
	double rates_and_period[4];
	int windows[3];
	double path[2];
	int room[2];
};

class CPacket
{
  public:
	CPacket();
	~CPacket(); // NOLINT(performance-trivially-destructible): programs call it by name.
	int getLength() const;
	void setLength(int length);
	void pack(int type, void *word, void *body, int size);
	iovec *getPacketVector();
	int getFlag() const;
	int getType() const;
	int getExtendedType() const;
	int32_t getAckSeqNo() const;
	int getMsgBoundary() const;
	bool getMsgOrderFlag() const;
	int32_t getMsgSeq() const;
	CPacket *clone() const;

	static const int m_iPktHdrSize;

	int32_t &sequence;
	int32_t &message;
	int32_t &timestamp;
	int32_t &destination;
	void *&data;
	// In host order, as is the body of a control packet.
	int32_t header[4] = {};
	iovec parts[2];
	int32_t padding = 0;
};

class CCC
{
  public:
	CCC();
	virtual ~CCC();
	virtual void init();
	virtual void close();
	virtual void onACK(int32_t next_expected);
	virtual void onLoss(const int32_t *list, int length);
	virtual void onTimeout();
	virtual void onPktSent(const CPacket *packet);
	virtual void onPktReceived(const CPacket *packet);
	virtual void processCustomMsg(const CPacket *packet);

	void setACKTimer(int milliseconds);
	void setACKInterval(int packets);
	void setRTO(int microseconds);
	void sendCustomMsg(CPacket &packet) const;
	const CPerfMon *getPerfInfo();
	void setUserParam(const char *bytes, int size);
	void setMSS(int bytes);
	void setMaxCWndSize(int packets);
	void setBandwidth(int packets_per_second);
	void setSndCurrSeqNo(int32_t sequence);
	void setRcvRate(int packets_per_second);
	void setRTT(int microseconds);

	const int32_t &syn_interval;
	double period = 1;
	double window = 16;
	int bandwidth = 0;
	double max_window = 0;
	int mss = 0;
	int32_t last_sent = 0;
	int receive_rate = 0;
	int rtt = 0;
	char *parameter = nullptr;
	int parameter_size = 0;
	int socket = 0;
	int ack_period = 0;
	int ack_interval = 0;
	bool has_rto = false;
	int rto = -1;
	CPerfMon trace = {};
};

class CCCVirtualFactory
{
  public:
	virtual ~CCCVirtualFactory() = default;
	virtual CCC *create() = 0;
	virtual CCCVirtualFactory *clone() = 0;
};
