// Which controller a program gets if it sets none.

#pragma once

#include "../support.h"

// UDT's controller starts without pacing, and the model paces from the first packet.
inline void default_controller(const std::string &what)
{
	const UDTSOCKET client = UDT::socket(AF_INET, SOCK_STREAM, 0);
	if (client < 0) {
		note(what, std::to_string(UDT::getlasterror_code()) + ", " + UDT::getlasterror_desc());
		return;
	}
	const Pair pair(client, listening());
	for (const UDTSOCKET end : {pair.client, pair.server}) {
		UDT::TRACEINFO trace;
		must(UDT::perfmon(end, &trace));
		note(what, trace.usPktSndPeriod > 1 ? "paced" : "not paced");
	}
	// The next worker reads the variable again.
	must(UDT::cleanup());
	must(UDT::startup());
}

inline void environment()
{
	unsetenv("LONGHAUL_UDT_CONGESTION");
	default_controller("unset");
	for (const std::string value : {"", "model", "udt", "cubic", "\xff"}) {
		setenv("LONGHAUL_UDT_CONGESTION", value.c_str(), 1);
		default_controller(value == "\xff" ? "not text" : '"' + value + '"');
	}
}
