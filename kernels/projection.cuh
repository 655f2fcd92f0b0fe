// Weights each series and projects its model out, with a warp to a series.
// spectral/core/projection.py has the NumPy form.
#pragma once

#include "exact_fit.cuh"
#include "series_constants.cuh"
#include "series_loops.cuh"

namespace schurcast {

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

// sqrt(4 pi var(t)) under the weights.
SC_DEVICE double effective_span(const double* time, const double* weight, Index length) {
  const double span = time[length - 1] - time[0];
  WarpLanes::Value first_moment{}, second_moment{};
  for (Index i = WarpLanes::first(); i < length; i += WarpLanes::step()) {
    const auto root_share = WarpLanes::load(weight, i, length);
    const auto weighted = root_share * WarpLanes::load(time, i, length) * (1 / span);
    first_moment += weighted * root_share;
    second_moment += weighted * weighted;
  }
  const double mean = WarpLanes::sum(first_moment);
  return span * sqrt(2 * TWO_PI * larger(WarpLanes::sum(second_moment) - mean * mean, 0.0));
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

// The columns after the mean: `degree` powers of the time, `given` (count, the rows' stride), and
// an offset for each of the `bands` but the first.
struct Model {
  Index degree;
  const double* given;
  Index count;
  const Index* band;
  Index bands;

  SC_INLINE Index columns() const { return degree + count + larger<Index>(bands - 1, 0); }
};

// What `project` reports of a series. Whether each of the model's columns is independent follows.
enum Summary { SCALE, UNIT_ERROR, ROUNDING, FREEDOM, IS_DOMINATED, EFFECTIVE_SPAN, INDEPENDENCE };

// Writes the series' rows as a Batch has them, and calls report(Summary, value). `error` may be
// null. Returns the degrees of freedom.
template <class Report>
SC_DEVICE Index project(const double* time, const double* value, const double* error, Index length,
                        const Model& model, double* rows, Index stride, Report report) {
  report(UNIT_ERROR, fill_weights(error, length, rows));
  const double reach = (time[length - 1] - time[0]) / 2;
  report(EFFECTIVE_SPAN, effective_span(time, rows, length));
  Index dof = length - 1;
  for (Index c = 0; c < model.columns(); ++c) {
    double* column = rows + (c + 1) * stride;
    for (const Index i : shared_range(0, length)) {
      if (c < model.degree) {
        column[i] = 1;
        for (Index power = 0; power <= c; ++power) column[i] *= time[i] / reach;
      } else if (c < model.degree + model.count) {
        column[i] = model.given[(c - model.degree) * stride + i];
      } else {
        column[i] = model.band[i] == c - model.degree - model.count + 1;
      }
    }
    const Remainder left =
        add_remainder(rows, stride, c + 1, length, column, COLUMN_TOLERANCE, COLUMN_ULPS);
    dof -= left.length > 0;
    report(INDEPENDENCE + c, left.length > 0);
  }
  const Index last = model.columns() + 1;
  const Remainder left =
      add_remainder(rows, stride, last, length, value, VALUE_TOLERANCE, VALUE_ULPS);
  const double far_share = lane_sum(length, [&, least = FAR_SQUARE / length](Index i) {
    const auto residual = WarpLanes::load(rows + last * stride, i, length);
    return residual * residual > least ? residual * residual : WarpLanes::Value{};
  });
  report(SCALE, left.length);
  report(ROUNDING, left.rounding);
  report(FREEDOM, double(dof));
  report(IS_DOMINATED, far_share > DOMINANT_SHARE);
  return dof;
}

}  // namespace schurcast
