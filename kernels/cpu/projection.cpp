#include "family.hpp"

#include "../projection.cu"

SC_EXPORT(project_series)
SC_EXPORT(envelope_gains)
