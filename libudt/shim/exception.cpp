// CUDTException, and each thread's last error.

#include <pthread.h>

#include <cerrno>
#include <utility>

#include "rust.h"

const int CUDTException::SUCCESS = 0;
const int CUDTException::ECONNSETUP = 1000;
const int CUDTException::ENOSERVER = 1001;
const int CUDTException::ECONNREJ = 1002;
const int CUDTException::ESOCKFAIL = 1003;
const int CUDTException::ESECFAIL = 1004;
const int CUDTException::ECONNFAIL = 2000;
const int CUDTException::ECONNLOST = 2001;
const int CUDTException::ENOCONN = 2002;
const int CUDTException::ERESOURCE = 3000;
const int CUDTException::ETHREAD = 3001;
const int CUDTException::ENOBUF = 3002;
const int CUDTException::EFILE = 4000;
const int CUDTException::EINVRDOFF = 4001;
const int CUDTException::ERDPERM = 4002;
const int CUDTException::EINVWROFF = 4003;
const int CUDTException::EWRPERM = 4004;
const int CUDTException::EINVOP = 5000;
const int CUDTException::EBOUNDSOCK = 5001;
const int CUDTException::ECONNSOCK = 5002;
const int CUDTException::EINVPARAM = 5003;
const int CUDTException::EINVSOCK = 5004;
const int CUDTException::EUNBOUNDSOCK = 5005;
const int CUDTException::ENOLISTEN = 5006;
const int CUDTException::ERDVNOSERV = 5007;
const int CUDTException::ERDVUNBOUND = 5008;
const int CUDTException::ESTREAMILL = 5009;
const int CUDTException::EDGRAMILL = 5010;
const int CUDTException::EDUPLISTEN = 5011;
const int CUDTException::ELARGEMSG = 5012;
const int CUDTException::EINVPOLLID = 5013;
const int CUDTException::EASYNCFAIL = 6000;
const int CUDTException::EASYNCSND = 6001;
const int CUDTException::EASYNCRCV = 6002;
const int CUDTException::ETIMEOUT = 6003;
const int CUDTException::EPEERERR = 7000;
const int CUDTException::EUNKNOWN = -1;

namespace
{

constexpr int codes_per_major = 1000;

// A thread_local object would be gone before the destructors of statics, from which programs close sockets.
CUDTException &last_error()
{
	static thread_local CUDTException *error = nullptr;
	static const pthread_key_t owner = [] {
		pthread_key_t key = ~0U;
		pthread_key_create(&key, [](void *) { delete std::exchange(error, nullptr); });
		return key;
	}();
	if (error == nullptr) {
		error = new CUDTException(0, 0, 0); // NOLINT(bugprone-throw-keyword-missing)
		pthread_setspecific(owner, error);
	}
	return *error;
}

} // namespace

CUDTException::CUDTException(int major, int minor, int system_error)
	: major(major), minor(minor), system_error(system_error == -1 ? errno : system_error)
{
}

CUDTException::CUDTException(const CUDTException &other) = default;
CUDTException::~CUDTException() = default;

const char *CUDTException::getErrorMessage()
{
	if (message.empty()) {
		longhaul_udt_describe(this, getErrorCode(), system_error);
	}
	return message.c_str();
}

int CUDTException::getErrorCode() const
{
	return major * codes_per_major + minor;
}

void CUDTException::clear()
{
	major = minor = system_error = 0;
	message.clear();
}

CUDTException *longhaul_udt_set_error(int code) noexcept
{
	CUDTException &error = last_error();
	error.clear();
	error.major = code / codes_per_major;
	error.minor = code % codes_per_major;
	return &error;
}

void longhaul_udt_set_message(CUDTException *exception, const char *text, size_t length) noexcept
{
	exception->message.assign(text, length);
}

namespace UDT
{

extern const int ERROR = -1;
extern const int INVALID_SOCK = -1;

CUDTException &getlasterror()
{
	return last_error();
}

int getlasterror_code()
{
	return last_error().getErrorCode();
}

const char *getlasterror_desc()
{
	return last_error().getErrorMessage();
}

} // namespace UDT
