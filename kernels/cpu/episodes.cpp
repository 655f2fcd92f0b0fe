#include "family.hpp"

#include "../episodes.cu"

SC_EXPORT(segment_levels)
