// send_plan makes one copy for each output of a plan, which has at least one.
#pragma once
#ifdef HOOK_TC
#include "send_tc.h"
#else
#include "send_xdp.h"
#endif
