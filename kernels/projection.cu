// Weights each series and projects its model out, with a warp to a series.
// spectral/core/projection.py has the NumPy form, and that of envelope_gains is in steadiness.py.
#include "exact_fit.cuh"
#include "series_constants.cuh"
#include "series_loops.cuh"

using namespace schurcast;

namespace {

using WarpLanes = Warp::Lanes;

// weight = (1 / error) / |1 / error|, where errors of 0 or none at all mean equal weights.
// Returns 1 / |1 / error|.
SC_DEVICE double fill_weights(const double* error, Index length, double* weight) {
  if (!error || error[0] == 0) {
    const double equal = 1 / sqrt(double(length));
    for (const Index i : shared_range(0, length)) weight[i] = equal;
    return equal;
  }
  // Ratios to the least error are at most 1, so their squares cannot overflow.
  double least = LARGEST_DOUBLE;
  for (const Index i : shared_range(0, length)) least = smaller(least, error[i]);
  least = Warp::lowest(least);
  for (const Index i : shared_range(0, length)) weight[i] = least / error[i];
  const double norm = sqrt(dot(WarpLanes{}, weight, weight, length));
  combine(WarpLanes{}, weight, 1 / norm, weight, 0.0, length);
  return least / norm;
}

// Gram-Schmidt against `count` orthonormal rows. A second pass is needed only where the first
// cancelled digits. Takes and returns the column's squared length.
SC_DEVICE double orthogonalise(const double* rows, Index stride, Index count, Index length,
                               double* column, double squared) {
  for (int pass = 0; pass < 2; ++pass) {
    for (Index k = 0; k < count; ++k) {
      const double* row = rows + k * stride;
      combine(WarpLanes{}, column, 1.0, row, -dot(WarpLanes{}, row, column, length), length);
    }
    const double before = squared;
    squared = dot(WarpLanes{}, column, column, length);
    if (squared > before / 4) break;
  }
  return squared;
}

struct Remainder {
  double length;    // in the values' units, and 0 if only rounding is left
  double rounding;  // as a share of that length
};

// Row `count` becomes what the rows before it leave of the weighted values, at unit length. The
// values may be in that row already.
SC_DEVICE Remainder add_remainder(double* rows, Index stride, Index count, Index length,
                                  const double* values, double tolerance, double ulps) {
  double* column = rows + count * stride;
  // Taking off a sample's own value is exact, so a tiny signal survives on a huge offset.
  Warp::sync();
  const double offset = values[length / 2];
  Warp::sync();
  const auto weight = [&](Index i) { return WarpLanes::load(rows, i, length); };
  const auto centred = [&](Index i) {
    return weight(i) > 0.0 ? WarpLanes::load(values, i, length) - offset : WarpLanes::Value{};
  };
  double size = lane_highest(length, [&](Index i) { return larger(centred(i), -centred(i)); });
  if (size == 0) size = 1;
  const double squared = lane_sum(length, [&](Index i) {
    const auto weighted = centred(i) / size * weight(i);
    WarpLanes::store(column, i, length, weighted);
    return weighted * weighted;
  });
  const double floor = tolerance * sqrt(squared) + ulps * EPSILON * fabs(offset) / size;
  const double norm = sqrt(orthogonalise(rows, stride, count, length, column, squared));
  const bool is_zero = norm <= floor;
  combine(WarpLanes{}, column, is_zero ? 0.0 : 1 / norm, column, 0.0, length);
  return is_zero ? Remainder{0.0, 1.0} : Remainder{norm * size, floor / norm};
}

}  // namespace

// The model's columns: the mean, `degree` powers of the time, `given` (count, samples), and an
// offset for each of the `bands` but the first. rows (those columns + 1, samples), as in Batch.
// summary (5 + the columns after the mean, series): scale, unit error, rounding, degrees of
// freedom, the far points' share of the chi-square, and whether each column is independent.
SC_KERNEL project_series(Index first, Index stop, Index series, const Index* offsets, Index samples,
                         const double* time, const double* value, const double* error,
                         Index has_error, Index degree, const double* given, Index count,
                         const Index* band, Index bands, double* rows, double* summary) {
  const Index columns = degree + count + larger<Index>(bands - 1, 0);
  for (const Index s : Warp::items(first, stop)) {
    const Index start = offsets[s], length = offsets[s + 1] - start;
    double* basis = rows + start;
    const double unit_error = fill_weights(has_error ? error + start : nullptr, length, basis);
    const double reach = (time[start + length - 1] - time[start]) / 2;
    Index dof = length - 1;
    for (Index c = 0; c < columns; ++c) {
      double* column = basis + (c + 1) * samples;
      for (const Index i : shared_range(0, length)) {
        if (c < degree) {
          column[i] = 1;
          for (Index power = 0; power <= c; ++power) column[i] *= time[start + i] / reach;
        } else if (c < degree + count) {
          column[i] = given[(c - degree) * samples + start + i];
        } else {
          column[i] = band[start + i] == c - degree - count + 1;
        }
      }
      const Remainder left =
          add_remainder(basis, samples, c + 1, length, column, COLUMN_TOLERANCE, COLUMN_ULPS);
      dof -= left.length > 0;
      if (Warp::rank() == 0) summary[(5 + c) * series + s] = left.length > 0;
    }
    const Remainder left = add_remainder(basis, samples, columns + 1, length, value + start,
                                         VALUE_TOLERANCE, VALUE_ULPS);
    const double far_share = lane_sum(length, [&, far = FAR_SQUARE / length](Index i) {
      const auto residual = WarpLanes::load(basis + (columns + 1) * samples, i, length);
      return residual * residual > far ? residual * residual : WarpLanes::Value{};
    });
    if (Warp::rank() != 0) continue;
    summary[s] = left.length;
    summary[series + s] = unit_error;
    summary[2 * series + s] = left.rounding;
    summary[3 * series + s] = double(dof);
    summary[4 * series + s] = far_share;
  }
}

// gains (frequencies, 3): the chi-square that a steady sinusoid takes from the weighted signal,
// what a polynomial envelope takes besides, and the whole.
// Scratch: 2 * (ENVELOPE_DEGREE + 1) * length.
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
