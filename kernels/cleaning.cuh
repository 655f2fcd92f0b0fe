// The rules for a valid series, with a warp to a series. data/cleaning.py has the NumPy form.
#pragma once

#include "series_constants.cuh"
#include "series_loops.cuh"

namespace schurcast {

// As `Fault` in data/cleaning.py: in the order in which they are looked for.
enum Fault {
  NO_FAULT,
  INFINITE_VALUE,
  BAD_TIME,
  BAD_ERROR,
  TOO_FEW_SAMPLES,
  ONE_TIME,
  STRAY_TIME,
  MISSING_BAND,
  TOO_MANY_BANDS
};

// As `Findings` there.
struct Findings {
  Index fault, row, count, length, is_reordered, first_other, last_other;
};

// One series as it came. `error` and `band` are null if it has none.
struct RawSeries {
  const double *time, *value, *error;
  const Index* band;
  Index length;

  SC_INLINE bool is_used(Index i) const { return value[i] == value[i]; }
};

SC_INLINE bool is_finite(double x) { return fabs(x) <= LARGEST_DOUBLE; }
SC_INLINE bool is_positive(double x) { return (x > 0) & (x <= LARGEST_DOUBLE); }

// Whether every sample is sound and the times ascend, in loops that the compiler can vectorise.
SC_DEVICE bool is_in_order(const RawSeries& raw) {
  if (raw.length == 0) return false;
  int is_odd = !is_finite(raw.time[0]) || !is_finite(raw.time[raw.length - 1]);
  for (const Index i : shared_range(1, raw.length)) is_odd |= !(raw.time[i] >= raw.time[i - 1]);
  for (const Index i : shared_range(0, raw.length)) is_odd |= !is_finite(raw.value[i]);
  if (raw.error) {
    for (const Index i : shared_range(0, raw.length)) is_odd |= !is_positive(raw.error[i]);
  }
  return !Warp::highest(is_odd);
}

// Records the fault, with its first row and its count, if any used sample has it.
template <class IsBad>
SC_DEVICE bool has_fault(const RawSeries& raw, Findings& found, Fault fault, IsBad is_bad) {
  Index row = raw.length, count = 0;
  for (const Index i : shared_range(0, raw.length)) {
    if (!raw.is_used(i) || !is_bad(i)) continue;
    row = smaller(row, i);
    ++count;
  }
  count = Warp::sum(count);
  if (count == 0) return false;
  found.fault = fault;
  found.row = Warp::lowest(row);
  found.count = count;
  return true;
}

// The least label above `previous` among the used samples, or -1.
SC_DEVICE Index next_band(const RawSeries& raw, Index previous) {
  constexpr Index NONE = Index(1) << 62;
  Index least = NONE;
  for (const Index i : shared_range(0, raw.length)) {
    least = smaller(least, raw.is_used(i) && raw.band[i] > previous ? raw.band[i] : NONE);
  }
  least = Warp::lowest(least);
  return least == NONE ? -1 : least;
}

// As find_stray in data/stray.py. row_of(k) is the row of the k-th earliest time.
template <class RowOf>
SC_DEVICE void find_stray(const RawSeries& raw, RowOf row_of, double* gaps, Findings& found) {
  const Index count = found.length;
  const Index most = smaller<Index>(MAX_STRAYS, count / SAMPLES_PER_STRAY);
  if (most == 0) return;
  const auto time = [&](Index k) { return raw.time[row_of(k)]; };
  const auto gap = [&](Index k) { return time(k + 1) - time(k); };
  const Index inner_gaps = count - 2 * most - 1;

  // The widest inner gap is at least their mean, which settles nearly every series.
  double outer = 0, widest = 0;
  for (Index k = 0; k < most; ++k) outer = larger(outer, larger(gap(k), gap(count - 2 - k)));
  if (outer <= STRAY_ISOLATION * (time(count - most - 1) - time(most)) / (inner_gaps + 1)) return;
  for (const Index k : shared_range(0, inner_gaps)) widest = larger(widest, gap(most + k));
  widest = Warp::highest(widest);
  if (outer <= STRAY_ISOLATION * widest || widest == 0) return;

  Index first = 0, last = count - 1;
  for (Index k = 0; k < most; ++k) {
    if (gap(k) > STRAY_ISOLATION * widest) first = k + 1;
    if (gap(count - 2 - k) > STRAY_ISOLATION * widest) last = count - 2 - k;
  }
  const double stray = time(last < count - 1 ? count - 1 : 0);
  const double begin = time(first), end = time(last);

  // Is it amid rows whose times run one way? This is rare, so every member walks all the rows.
  Index row = -1, position = 0;
  bool rises = false, falls = false, has_previous = false;
  double previous = 0;
  for (Index i = 0; i < raw.length; ++i) {
    if (!raw.is_used(i)) continue;
    if (row < 0 && raw.time[i] == stray) row = i;
    position += row < 0;
    if (raw.time[i] < begin || raw.time[i] > end) continue;
    rises |= has_previous && raw.time[i] > previous;
    falls |= has_previous && raw.time[i] < previous;
    previous = raw.time[i];
    has_previous = true;
  }
  const bool is_misplaced = position >= most && position < count - most && !(rises && falls);
  if (!is_misplaced && larger(stray - end, begin - stray) < end - begin) return;

  const auto inner_gap = [&](Index k) { return gap(most + k); };
  const Index steps =
      keep_where(gaps, inner_gaps, inner_gap, [&](Index k) { return inner_gap(k) > 0; });
  sort(gaps, steps);
  const double median = (gaps[(steps - 1) / 2] + gaps[steps / 2]) / 2;
  Index even = 0;
  for (const Index k : shared_range(0, steps)) even += fabs(gaps[k] / median - 1) < EVEN_GAP;
  const bool is_even = double(Warp::sum(even)) / steps > EVEN_SHARE;
  found.fault = is_even || is_misplaced ? STRAY_TIME : NO_FAULT;
  found.row = row;
  found.first_other = row_of(first);
  found.last_other = row_of(last);
}

SC_DEVICE Findings inspect(const RawSeries& raw, Index* order, double* scratch) {
  Findings found{NO_FAULT, -1, 0, raw.length, !is_in_order(raw), 0, 0};
  if (found.is_reordered) {
    const auto is_used = [&](Index i) { return raw.is_used(i); };
    found.length = keep_where(order, raw.length, [](Index i) { return i; }, is_used);
    const auto is_infinite = [&](Index i) { return !is_finite(raw.value[i]); };
    const auto lacks_time = [&](Index i) { return !is_finite(raw.time[i]); };
    const auto lacks_error = [&](Index i) { return raw.error && !is_positive(raw.error[i]); };
    if (has_fault(raw, found, INFINITE_VALUE, is_infinite) ||
        has_fault(raw, found, BAD_TIME, lacks_time) ||
        has_fault(raw, found, BAD_ERROR, lacks_error)) {
      return found;
    }
    // Equal times keep their order.
    sort(order, found.length, [&](Index a, Index b) {
      return raw.time[a] < raw.time[b] || (raw.time[a] == raw.time[b] && a < b);
    });
  }
  const auto row_of = [&, is_reordered = found.is_reordered](Index k) {
    return is_reordered ? order[k] : k;
  };
  if (found.length < MIN_SAMPLES) {
    found.fault = TOO_FEW_SAMPLES;
  } else if (raw.time[row_of(0)] == raw.time[row_of(found.length - 1)]) {
    found.fault = ONE_TIME;
  } else {
    find_stray(raw, row_of, scratch, found);
  }
  if (found.fault || !raw.band) return found;
  if (has_fault(raw, found, MISSING_BAND, [&](Index i) { return raw.band[i] < 0; })) return found;
  const Index most_bands = smaller<Index>(MAX_BANDS, found.length / 2);
  for (Index label = next_band(raw, -1); label >= 0 && !found.fault;) {
    if (++found.count > most_bands) found.fault = TOO_MANY_BANDS;
    label = next_band(raw, label);
  }
  return found;
}

// One valid series, where `gather` writes it. `error` and `band` are null if the batch has none.
struct CleanSeries {
  double *time, *value, *error;
  Index* band;
  Index length;
};

// Sorts the series by `order`, unless that is null, centres it on zero, and numbers its bands from
// 0, so that it has no column for a band that it lacks. Returns its span.
SC_DEVICE double gather(const RawSeries& raw, const Index* order, const CleanSeries& clean) {
  const auto source = [&](Index i) { return order ? order[i] : i; };
  const double begin = raw.time[source(0)], end = raw.time[source(clean.length - 1)];
  const double middle = begin / 2 + end / 2;
  for (const Index i : shared_range(0, clean.length)) {
    clean.time[i] = raw.time[source(i)] - middle;
    clean.value[i] = raw.value[source(i)];
    if (clean.error) clean.error[i] = raw.error ? raw.error[source(i)] : 0.0;
  }
  Index label = raw.band ? next_band(raw, -1) : -1;
  for (Index number = 0; label >= 0; label = next_band(raw, label), ++number) {
    for (const Index i : shared_range(0, clean.length)) {
      if (raw.band[source(i)] == label) clean.band[i] = number;
    }
  }
  Warp::sync();
  return (end - middle) - (begin - middle);
}

}  // namespace schurcast
