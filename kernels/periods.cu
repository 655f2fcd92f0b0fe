// The kernels of find_periods. A thread takes a bin, or a candidate frequency.
#include "block.cuh"
#include "shapes.cuh"

using namespace schurcast;

SC_KERNEL add_harmonics(const float* power, Index bins, Index shift, float* total) {
  for (Index i = thread_in_grid(); i < bins; i += threads_in_grid())
    total[i] += odd_harmonics(power, i, int(shift));
}

// frequency (series, count), NaN to skip; ridges (series, priors, terms); fits (series, count,
// priors, 2).
SC_KERNEL shape_fits(const Index* offsets, const double* time, const double* rows, Index samples,
                     Index columns, const double* frequency, Index series, Index count,
                     const double* ridges, Index priors, Index terms, double* fits) {
  const Batch batch{offsets, time, rows, samples, int(columns)};
  for (Index i = thread_in_grid(); i < series * count; i += threads_in_grid()) {
    if (frequency[i] != frequency[i]) continue;
    fit_shapes(batch.series(i / count), frequency[i], ridges + i / count * priors * terms,
               int(priors), int(terms), [&](int prior, double power, double determinant) {
                 fits[2 * (i * priors + prior)] = power,
                                        fits[2 * (i * priors + prior) + 1] = determinant;
               });
  }
}
