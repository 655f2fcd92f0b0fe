// The kernels that take series from their raw samples to a Batch and its grids, a warp to each.
// They report in tables of (fields, series), and write `none` where Python has NaN.
#include "cadence.cuh"
#include "cleaning.cuh"
#include "projection.cuh"

using namespace schurcast;

namespace {

// Raw series end to end: `Samples` in data/cleaning.py.
struct RawBatch {
  const Index* offsets;
  const double *time, *value, *error;
  const bool* has_error;  // (series,)
  const Index* band;
  Index has_bands;

  SC_INLINE RawSeries series(Index s) const {
    const Index start = offsets[s];
    return {time + start, value + start, has_error[s] ? error + start : nullptr,
            has_bands ? band + start : nullptr, offsets[s + 1] - start};
  }
};

// The valid ones among them, and where they go: `ValidSeries.gathering` there.
struct CleanBatch {
  const Index* sources;               // each one's place among the raw series
  const Index *is_reordered, *order;  // as inspect_series wrote them
  const Index* offsets;
  Index total, has_errors;
  double* samples;  // (2 or 3, total): time, value and any errors
  Index* band;

  SC_INLINE CleanSeries series(const RawBatch& raw, Index k) const {
    double* time = samples + offsets[k];
    return {time, time + total, has_errors ? time + 2 * total : nullptr,
            raw.has_bands ? band + offsets[k] : nullptr, offsets[k + 1] - offsets[k]};
  }

  SC_DEVICE double fill(const RawBatch& raw, Index k) const {
    const Index s = sources[k];
    return gather(raw.series(s), is_reordered[s] ? order + raw.offsets[s] : nullptr,
                  series(raw, k));
  }
};

// One series' column of a table, from some field on.
template <class T>
struct Fields {
  T* first;
  Index series;

  SC_DEVICE void operator()(Index field, T value) const {
    if (Warp::rank() == 0) first[field * series] = value;
  }
  SC_INLINE Fields from(Index field) const { return {first + field * series, series}; }
};

constexpr int CADENCE_FIELDS = 6;

SC_DEVICE void report_cadence(const Cadence& found, bool with_range, double none,
                              Fields<double> report) {
  report(0, with_range ? found.highest : none);
  report(1, with_range ? found.wanted : none);
  report(2, found.rate > 0 ? found.rate : none);
  report(3, found.lattice > 0 ? found.lattice : none);
  report(4, with_range && found.visit_rate > 0 ? found.visit_rate : none);
  report(5, found.coverage);
}

}  // namespace

// findings: the fields of Findings. order (samples,) is written only for a series that is
// reordered. Scratch: the longest series' length.
SC_KERNEL inspect_series(Index first, Index stop, Index series, const Index* offsets,
                         const double* time, const double* value, const double* error,
                         const bool* has_error, const Index* band, Index has_bands, Index* findings,
                         Index* order, double* scratch, Index stride) {
  const RawBatch raw{offsets, time, value, error, has_error, band, has_bands};
  for (const Index s : Warp::items(first, stop)) {
    const Findings found =
        inspect(raw.series(s), order + offsets[s], scratch + Warp::number() * stride);
    const Fields<Index> report{findings + s, series};
    report(0, found.fault);
    report(1, found.row);
    report(2, found.count);
    report(3, found.length);
    report(4, found.is_reordered);
    report(5, found.first_other);
    report(6, found.last_other);
  }
}

SC_KERNEL gather_series(Index first, Index stop, const Index* offsets, const double* time,
                        const double* value, const double* error, const bool* has_error,
                        const Index* band, Index has_bands, const Index* sources,
                        const Index* is_reordered, const Index* order, const Index* new_offsets,
                        Index total, Index has_errors, double* samples, Index* new_band,
                        double* spans) {
  const RawBatch raw{offsets, time, value, error, has_error, band, has_bands};
  const CleanBatch clean{sources, is_reordered, order,   new_offsets,
                         total,   has_errors,   samples, new_band};
  for (const Index k : Warp::items(first, stop)) {
    const double span = clean.fill(raw, k);
    if (Warp::rank() == 0) spans[k] = span;
  }
}

// Scratch: the longest series' length, plus WINDOW_STEPS * (WINDOW_STEPS + 1).
SC_KERNEL find_cadences(Index first, Index stop, Index series, const Index* offsets,
                        const double* time, Index with_range, double none, double* cadences,
                        double* scratch, Index stride) {
  for (const Index s : Warp::items(first, stop)) {
    const Cadence found = find_cadence(time + offsets[s], offsets[s + 1] - offsets[s], with_range,
                                       scratch + Warp::number() * stride);
    report_cadence(found, with_range, none, {cadences + s, series});
  }
}

// rows (the model's columns + 2, samples); summary: the fields of Summary.
SC_KERNEL project_series(Index first, Index stop, Index series, const Index* offsets, Index samples,
                         const double* time, const double* value, const double* error,
                         Index has_error, Index degree, const double* given, Index count,
                         const Index* band, Index bands, double* rows, double* summary) {
  for (const Index s : Warp::items(first, stop)) {
    const Index start = offsets[s];
    const Model model{degree, count ? given + start : nullptr, count,
                      bands ? band + start : nullptr, bands};
    project(time + start, value + start, has_error ? error + start : nullptr,
            offsets[s + 1] - start, model, rows + start, samples,
            Fields<double>{summary + s, series});
  }
}

// The last three kernels in one, with the grids of make_grids in spectral/core/grids.py. A limit
// that was not given is negative. table: the span, fmin, df and bins, whether the series has no
// grid or too few samples for it, its Cadence, and its Summary. Scratch: as for find_cadences.
SC_KERNEL set_up_series(Index first, Index stop, const Index* offsets, const double* time,
                        const double* value, const double* error, const bool* has_error,
                        const Index* band, Index has_bands, const Index* sources,
                        const Index* is_reordered, const Index* order, const Index* new_offsets,
                        Index total, Index has_errors, double* samples, Index* new_band,
                        double fmin, double fmax, double df, double bins_per_peak, Index terms,
                        Index degree, Index bands, double* rows, Index series, double none,
                        double* table, double* scratch, Index stride) {
  enum Field { SPAN, FIRST_BIN, STEP, BINS, IS_REFUSED, CADENCE };
  const RawBatch raw{offsets, time, value, error, has_error, band, has_bands};
  const CleanBatch clean{sources, is_reordered, order,   new_offsets,
                         total,   has_errors,   samples, new_band};
  CleanSeries known{};
  Cadence cadence{};
  for (const Index k : Warp::items(first, stop)) {
    const Fields<double> report{table + k, series};
    const double span = clean.fill(raw, k);
    const CleanSeries curve = clean.series(raw, k);
    // Series on one time axis share their cadence.
    Warp::sync();
    if (curve.length != known.length || !are_equal(curve.time, known.time, curve.length)) {
      cadence = find_cadence(curve.time, curve.length, fmax < 0, scratch + Warp::number() * stride);
      known = curve;
    }
    report_cadence(cadence, fmax < 0, none, report.from(CADENCE));
    const Index dof = project(curve.time, curve.value, curve.error, curve.length,
                              {degree, nullptr, 0, curve.band, bands}, rows + new_offsets[k], total,
                              report.from(CADENCE + CADENCE_FIELDS));

    const double step = df < 0 ? 1 / (bins_per_peak * span) : df;
    const double top = fmax < 0 ? cadence.highest : fmax;
    const double bottom = fmin < 0 ? smaller(step, top) : fmin;
    const double steps = (top - bottom) / step;
    const bool has_grid = bottom <= top && top * span <= MAX_TURNS && steps <= MAX_BINS;
    report(SPAN, span);
    report(FIRST_BIN, bottom);
    report(STEP, step);
    report(BINS, has_grid ? floor(steps + STEP_SLACK + TOP_SLACK * top / step) + 1 : 1.0);
    report(IS_REFUSED, !has_grid || dof <= 2 * terms);
  }
}

// gains (frequencies, 3): the chi-square that a steady sinusoid takes from the weighted signal,
// what a polynomial envelope takes besides, and the whole.
// spectral/core/steadiness.py has the NumPy form. Scratch: 2 * (ENVELOPE_DEGREE + 1) * length.
SC_KERNEL envelope_gains(Index first, Index stop, const double* time, const double* weight,
                         const double* signal, Index length, double reach, const double* frequency,
                         double* gains, double* scratch, Index stride) {
  constexpr double SHORTEST_SQUARE = 1e-20;  // of a column that is more than rounding
  double* columns = scratch + Warp::number() * stride;
  for (const Index f : Warp::items(first, stop)) {
    for (Index i = WarpLanes::first(); i < length; i += WarpLanes::step()) {
      const auto at = WarpLanes::load(time, i, length);
      const auto wave = phasor(frequency[f] * at);
      auto envelope = WarpLanes::load(weight, i, length);
      for (int power = 0; power <= ENVELOPE_DEGREE; ++power, envelope *= at / reach) {
        WarpLanes::store(columns + 2 * power * length, i, length, envelope * wave.re);
        WarpLanes::store(columns + (2 * power + 1) * length, i, length, envelope * wave.im);
      }
    }
    double steady = 0, change = 0;
    for (int c = 0; c < 2 * (ENVELOPE_DEGREE + 1); ++c) {
      double* column = columns + c * length;
      const double whole = dot(WarpLanes{}, column, column, length);
      const double squared = orthogonalise(columns, length, c, length, column, whole);
      const double scale = squared > SHORTEST_SQUARE ? 1 / sqrt(squared) : 0.0;
      combine(WarpLanes{}, column, scale, column, 0.0, length);
      const double part = dot(WarpLanes{}, column, signal, length);
      steady += c < 2 ? part * part : 0.0;
      change += c < 2 ? 0.0 : part * part;
    }
    const double total = dot(WarpLanes{}, signal, signal, length);
    if (Warp::rank() != 0) continue;
    gains[3 * f] = steady;
    gains[3 * f + 1] = change;
    gains[3 * f + 2] = total;
  }
}
