#include "family.hpp"

#include "../least_squares.cu"

SC_EXPORT(fit_waves)
