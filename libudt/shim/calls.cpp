// The calls that take C++ containers and streams, or an int64_t, whose mangling depends on the machine.
// Rust exports all others itself.

#include <array>
#include <fstream>
#include <set>
#include <vector>

#include "rust.h"

namespace
{

template <class Container> Sink refill(Container *container)
{
	if (container != nullptr) {
		container->clear();
	}
	return {container, [](void *target, int socket) noexcept {
				auto &sockets = *static_cast<Container *>(target);
				sockets.insert(sockets.end(), socket);
			}};
}

// An array of epoll_wait2's. Its length goes in as the room and comes out as the count.
class Array
{
  public:
	Array(int *sockets, int *length) : sockets(sockets), length(length)
	{
	}

	Sink refill()
	{
		if (sockets == nullptr || length == nullptr) {
			return {};
		}
		room = *length;
		return {this, [](void *target, int socket) noexcept {
					auto &array = *static_cast<Array *>(target);
					if (array.count < array.room) {
						array.sockets[array.count++] = socket;
					}
				}};
	}

	void report() const
	{
		if (sockets != nullptr && length != nullptr) {
			*length = count;
		}
	}

  private:
	int *sockets;
	int *length;
	int room = 0;
	int count = 0;
};

// Streams throw if the program has asked them to, but their state tells all that Rust needs.
template <class Operation> void quietly(Operation operation) noexcept
try {
	operation();
} catch (...) {
}

} // namespace

bool longhaul_udt_file_seek(std::fstream *file, int64_t offset) noexcept
{
	quietly([&] { file->seekg(offset); });
	return !file->fail();
}

ptrdiff_t longhaul_udt_file_read(std::fstream *file, char *buffer, ptrdiff_t size) noexcept
{
	quietly([&] { file->read(buffer, size); });
	return file->bad() ? -1 : file->gcount();
}

bool longhaul_udt_file_write(std::fstream *file, const char *bytes, ptrdiff_t size) noexcept
{
	quietly([&] { file->write(bytes, size).flush(); });
	return !file->fail();
}

namespace UDT
{

int64_t sendfile(int socket, std::fstream &file, int64_t &offset, int64_t size, int /*block*/)
{
	return longhaul_udt_sendfile(socket, &file, &offset, size);
}

int64_t recvfile(int socket, std::fstream &file, int64_t &offset, int64_t size, int /*block*/)
{
	return longhaul_udt_recvfile(socket, &file, &offset, size);
}

int64_t sendfile2(int socket, const char *path, int64_t *offset, int64_t size, int /*block*/)
{
	std::fstream file(path != nullptr ? path : "", std::ios::binary | std::ios::in);
	return longhaul_udt_sendfile(socket, &file, offset, size);
}

int64_t recvfile2(int socket, const char *path, int64_t *offset, int64_t size, int /*block*/)
{
	std::fstream file(path != nullptr ? path : "", std::ios::binary | std::ios::out);
	return longhaul_udt_recvfile(socket, &file, offset, size);
}

int select(int, std::set<int> *readable, std::set<int> *writable, std::set<int> *broken,
           const timeval *timeout)
{
	const std::array sets = {readable, writable, broken};
	std::vector<int> copies[3];
	std::set<int> found[3];
	Sockets watched[3] = {};
	Sink ready[3] = {};
	for (size_t i = 0; i < sets.size(); i++) {
		if (sets[i] != nullptr) {
			copies[i].assign(sets[i]->begin(), sets[i]->end());
			watched[i] = {copies[i].data(), copies[i].size()};
			ready[i] = refill(&found[i]);
		}
	}
	const int count = longhaul_udt_select(watched, ready, timeout);
	for (size_t i = 0; i < sets.size(); i++) {
		if (sets[i] != nullptr && count >= 0) {
			sets[i]->swap(found[i]);
		}
	}
	return count;
}

int selectEx(const std::vector<int> &sockets, std::vector<int> *readable, std::vector<int> *writable,
             std::vector<int> *broken, int64_t milliseconds)
{
	// NOLINTNEXTLINE(performance-unnecessary-copy-initialization): it may also be one of the outputs.
	const std::vector<int> watched = sockets;
	const Sink ready[] = {refill(readable), refill(writable), refill(broken)};
	return longhaul_udt_select_ex({watched.data(), watched.size()}, ready, milliseconds);
}

int epoll_wait(int poll, std::set<int> *readable, std::set<int> *writable, int64_t milliseconds,
               std::set<int> *system_readable, std::set<int> *system_writable)
{
	const Sink ready[] = {refill(readable), refill(writable), refill(system_readable),
	                      refill(system_writable)};
	return longhaul_udt_epoll_wait(poll, ready, milliseconds);
}

int epoll_wait2(int poll, int *readable, int *readers, int *writable, int *writers, int64_t milliseconds,
                int *system_readable, int *system_readers, int *system_writable, int *system_writers)
{
	Array arrays[] = {{readable, readers},
	                  {writable, writers},
	                  {system_readable, system_readers},
	                  {system_writable, system_writers}};
	const Sink ready[] = {arrays[0].refill(), arrays[1].refill(), arrays[2].refill(), arrays[3].refill()};
	const int count = longhaul_udt_epoll_wait(poll, ready, milliseconds);
	// A loop that sets the lengths only once relies on a fruitless wait leaving them alone.
	if (count > 0) {
		for (const Array &array : arrays) {
			array.report();
		}
	}
	return count;
}

} // namespace UDT
