#include "family.hpp"

#include "../shared_times.cu"

SC_EXPORT(screen_shared)
SC_EXPORT(refine_shared)
