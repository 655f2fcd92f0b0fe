#include "family.hpp"

#include "../periods.cu"

SC_EXPORT(find_dips)
SC_EXPORT(fit_shapes)
SC_EXPORT(fit_residuals)
