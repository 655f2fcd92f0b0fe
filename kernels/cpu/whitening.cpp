#include "family.hpp"

#include "../whitening.cu"

SC_EXPORT(kalman_whiten)
SC_EXPORT(condition_on_neighbours)
SC_EXPORT(apply_factor)
SC_EXPORT(whitened_scores)
SC_EXPORT(score_whitened_sums)
