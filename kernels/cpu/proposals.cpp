#include "family.hpp"

#include "../proposals.cu"

SC_EXPORT(propose_peaks)
SC_EXPORT(screen_candidates)
