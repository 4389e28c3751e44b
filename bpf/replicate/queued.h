// Queued replication, which can send any plan. replicate_queued makes one copy for each output of a plan that
// has at least one.
#pragma once
#ifdef HOOK_TC
#include "replicate/queued_tc.h"
#else
#include "replicate/queued_xdp.h"
#endif
