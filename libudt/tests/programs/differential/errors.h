// Error codes, the last error, and starting and stopping the library.

#pragma once

#include <cerrno>
#include <cstring>
#include <thread>

#include "../support.h"

inline void codes()
{
#define CODE(name) note(#name, CUDTException::name)
	CODE(SUCCESS);
	CODE(ECONNSETUP);
	CODE(ENOSERVER);
	CODE(ECONNREJ);
	CODE(ESOCKFAIL);
	CODE(ESECFAIL);
	CODE(ECONNFAIL);
	CODE(ECONNLOST);
	CODE(ENOCONN);
	CODE(ERESOURCE);
	CODE(ETHREAD);
	CODE(ENOBUF);
	CODE(EFILE);
	CODE(EINVRDOFF);
	CODE(ERDPERM);
	CODE(EINVWROFF);
	CODE(EWRPERM);
	CODE(EINVOP);
	CODE(EBOUNDSOCK);
	CODE(ECONNSOCK);
	CODE(EINVPARAM);
	CODE(EINVSOCK);
	CODE(EUNBOUNDSOCK);
	CODE(ENOLISTEN);
	CODE(ERDVNOSERV);
	CODE(ERDVUNBOUND);
	CODE(ESTREAMILL);
	CODE(EDGRAMILL);
	CODE(EDUPLISTEN);
	CODE(ELARGEMSG);
	CODE(EINVPOLLID);
	CODE(EASYNCFAIL);
	CODE(EASYNCSND);
	CODE(EASYNCRCV);
	CODE(ETIMEOUT);
	CODE(EPEERERR);
	CODE(EUNKNOWN);
#undef CODE
	note("ERROR", UDT::ERROR);
	note("INVALID_SOCK", UDT::INVALID_SOCK);
}

inline void calls_on_invalid(const std::string &which, UDTSOCKET socket)
{
	Address address;
	char byte = 0;
	int value = 1500;
	int length = sizeof value;
	int64_t offset = 0;
	std::fstream file("/dev/zero");
	UDT::TRACEINFO trace;
	call("bind " + which, bind_to(socket, address));
	call("listen " + which, UDT::listen(socket, 1));
	call("accept " + which, UDT::accept(socket, nullptr, nullptr));
	call("connect " + which, connect_to(socket, address));
	call("getpeername " + which, UDT::getpeername(socket, &address.any, &address.length));
	call("getsockname " + which, UDT::getsockname(socket, &address.any, &address.length));
	call("getsockopt " + which, UDT::getsockopt(socket, 0, UDT_MSS, &value, &length));
	call("setsockopt " + which, set(socket, UDT_MSS, value));
	call("send " + which, UDT::send(socket, &byte, 1, 0));
	call("recv " + which, UDT::recv(socket, &byte, 1, 0));
	call("sendmsg " + which, UDT::sendmsg(socket, &byte, 1));
	call("recvmsg " + which, UDT::recvmsg(socket, &byte, 1));
	call("sendfile " + which, UDT::sendfile(socket, file, offset, 1));
	call("recvfile " + which, UDT::recvfile(socket, file, offset, 1));
	call("perfmon " + which, UDT::perfmon(socket, &trace));
	call("close " + which, UDT::close(socket));
}

inline void errors()
{
	codes();
	note("last error at first", UDT::getlasterror().getErrorCode());
	calls_on_invalid("unknown", UDT::INVALID_SOCK);
	note("state unknown", UDT::getsockstate(UDT::INVALID_SOCK));
	const UDTSOCKET closed = fresh();
	call("close", UDT::close(closed));
	calls_on_invalid("closed", closed);
	note("state closed", UDT::getsockstate(closed) >= BROKEN);

	UDT::listen(closed, 1);
	fresh();
	note("last error outlives a success", UDT::getlasterror_code());
	std::thread([] { note("last error of another thread", UDT::getlasterror_code()); }).join();
	CUDTException copy = UDT::getlasterror();
	note("description is the message", std::strcmp(UDT::getlasterror_desc(), copy.getErrorMessage()) == 0);
	note("message has text", std::strlen(copy.getErrorMessage()) > 0);
	UDT::getlasterror().clear();
	note("last error cleared", UDT::getlasterror_code());
	note("copy of the last error", copy.getErrorCode());

	try {
		throw CUDTException(4, 2, EACCES);
	} catch (CUDTException &thrown) {
		note("thrown", thrown.getErrorCode());
		note("message names errno", std::strstr(thrown.getErrorMessage(), std::strerror(EACCES)) != nullptr);
	}
	errno = ENOSPC;
	CUDTException implicit(4, 4);
	note("errno by default", std::strstr(implicit.getErrorMessage(), std::strerror(ENOSPC)) != nullptr);
	note("message of an unknown code", std::strlen(CUDTException(9, 9, 0).getErrorMessage()) > 0);
}

inline void lifecycle()
{
	const Pair pair;
	const Address address = Address::of(pair.server);
	call("second startup", UDT::startup());
	call("first cleanup", UDT::cleanup());
	note("state after the first cleanup", UDT::getsockstate(pair.client));
	call("second cleanup", UDT::cleanup());
	note("state after the second cleanup", UDT::getsockstate(pair.client));
	call("third cleanup", UDT::cleanup());
	note("the port is free", ::bind(::socket(AF_INET, SOCK_DGRAM, 0), &address.any, address.length) == 0);
	call("startup again", UDT::startup());
	note("state of a new connection", UDT::getsockstate(Pair().client));
}
