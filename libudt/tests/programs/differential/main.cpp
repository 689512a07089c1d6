// Walks one part of the manual and prints what the library does. Two libraries should print the same.
//
//     differential PART

#include <map>

#include "environment.h"
#include "errors.h"
#include "fork.h"
#include "hazards.h"
#include "options.h"
#include "readiness.h"
#include "setup.h"
#include "transfer.h"

int main(int argc, char **argv)
{
	const std::map<std::string, void (*)()> parts = {
		{"errors", errors},     {"lifecycle", lifecycle},
		{"options", options},   {"setup", setup},
		{"failures", failures}, {"streams", streams},
		{"files", files},       {"messages", messages},
		{"epoll", epoll},       {"select", selects},
		{"hazards", hazards},   {"environment", environment},
		{"forks", forks},       {"bound_before_fork", bound_before_fork},
	};
	const auto part = parts.find(argc == 2 ? argv[1] : "");
	if (part == parts.end()) {
		std::fputs("usage: differential PART\n", stderr);
		return 2;
	}
	must(UDT::startup());
	part->second();
	// Stock takes seconds to clean up, and `lifecycle` covers that.
	std::_Exit(0);
}
