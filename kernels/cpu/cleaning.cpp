#include "family.hpp"

#include "../cleaning.cu"

SC_EXPORT(inspect_series)
SC_EXPORT(gather_series)
