#include "family.hpp"

#include "../assessment.cu"

SC_EXPORT(refine_peaks)
SC_EXPORT(assess_peaks)
