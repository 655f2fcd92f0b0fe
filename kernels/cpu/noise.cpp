#include "family.hpp"

#include "../noise.cu"

SC_EXPORT(fit_noise)
SC_EXPORT(check_white_peaks)
