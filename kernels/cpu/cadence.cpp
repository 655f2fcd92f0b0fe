#include "family.hpp"

#include "../cadence.cu"

SC_EXPORT(find_cadences)
