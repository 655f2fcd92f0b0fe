#include "family.hpp"

#include "../series.cu"

SC_EXPORT(inspect_series)
SC_EXPORT(gather_series)
SC_EXPORT(find_cadences)
SC_EXPORT(project_series)
SC_EXPORT(set_up_series)
SC_EXPORT(envelope_gains)
