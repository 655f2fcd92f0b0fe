// The judge of find_periods. A warp takes one fit: a candidate frequency, or "no period". Its shape
// is fitted under its noise, and its noise to what the shape leaves, in turns.
// spectral/folding/judging.py calls these kernels, and plain_judging.py is the same in NumPy.
#include "residuals.cuh"
#include "shapes.cuh"

using namespace schurcast;
using namespace schurcast::folding;

namespace {

// These numbers are guesses, checked on the eclipsing stars of the training half.
constexpr int PHASE_BINS = 512;
constexpr int DIP_WIDTHS = 10;  // boxes of 2, 3, 4, 6, ... 48 bins
// The trapezoid that a box starts: its half width over the box's whole, and its floor.
constexpr double START_WIDTH = 0.9;
constexpr double START_FLOOR = 0.35;
constexpr double NARROW_DIP = 0.03;  // a width below which it steers the frequency from the start
// In the search for the second dip, samples are clipped at this share of the first depth.
constexpr double SECOND_LIMIT = 0.5;
constexpr double DIP_DISTANCE = 3;  // the least between two, in widths
constexpr double MOST_FLOOR = 0.9;
constexpr double LEAST_WIDTH = 0.001;  // of a dip, in cycles
constexpr double MOST_WIDTH = 0.12;
constexpr double LONGEST_STEP = 1.5;  // of Gauss-Newton, in the parameter's spread
// A circular orbit puts the second eclipse opposite the first. A guess at how many do.
constexpr double OPPOSITE_SHARE = 0.6;
// The pairs of a width and a floor that their spreads tell apart.
constexpr double DIP_FORMS = 10;
// In log evidence. A shape that has lost more than this to an earlier turn has gone astray.
constexpr double MOST_SWING = 20;
// The least amplitude that is tried, in standard errors.
constexpr double LEAST_AMPLITUDE = 2;

// The box of phase bins with the highest score, the first of equals.
struct Box {
  double score;
  int number;  // width * PHASE_BINS + its first bin

  SC_INLINE int first() const { return number % PHASE_BINS; }
  SC_INLINE int bins() const { return (2 + number / PHASE_BINS % 2) << (number / PHASE_BINS / 2); }
  SC_INLINE double centre() const { return (first() + 0.5 * bins()) / PHASE_BINS; }
};

template <class Score>
SC_DEVICE Box best_box(int first, int stop, Score score) {
  Box best{-1.0, first};
  for (int number = first + Warp::rank(); number < stop; number += Warp::SIZE) {
    const double value = score(Box{0, number});
    if (value > best.score) best = {value, number};
  }
  const double highest = Warp::highest(best.score);
  return {highest, Warp::lowest(best.score == highest ? best.number : stop)};
}

// At even times, a dip reaches at least a step to either side, or it could hide between samples.
SC_INLINE double least_width(const Visits& visits, const Fit& fit) {
  return larger(LEAST_WIDTH, fit.frequency / (2 * visits.row.nyquist));
}

// A dip that stands for two of a doubled period starts twice as wide, and may stay so.
SC_INLINE double most_width(const Fit& fit, int dip) {
  return fit.dip_width[dip] > MOST_WIDTH ? 2 * MOST_WIDTH : MOST_WIDTH;
}

// The share of all dips that lie within the spreads of the fitted ones, as a logarithm.
SC_INLINE double log_dip_prior(const Visits& visits, const Fit& fit, const Shape& shape) {
  if (shape.dips == 0) return 0;
  if (least_width(visits, fit) > most_width(fit, 0)) return -1e300;
  if (fit.dip_floor[0] < shape.least_floor || fit.dip_floor[0] >= shape.most_floor) return -1e300;
  const double place = sqrt(TWO_PI) * CENTRE_SPREAD * fit.dip_width[0];
  if (shape.dips == 1) return log(place / DIP_FORMS);
  const bool is_opposite =
      fabs(wrap_turns(fit.dip_phase[1] - fit.dip_phase[0] - 0.5)) < 0.5 * fit.dip_width[0];
  return log(place / DIP_FORMS * (OPPOSITE_SHARE * is_opposite + (1 - OPPOSITE_SHARE) * place));
}

// ln(sum(exp(term(k)))) over k < count.
template <class Term>
SC_INLINE double log_sum(int count, Term term) {
  double highest = -1e300;
  for (int k = 0; k < count; ++k) highest = larger(highest, term(k));
  double total = 0;
  for (int k = 0; k < count; ++k) total += exp(term(k) - highest);
  return highest + log(total);
}

SC_INLINE double damped_step(double coefficient, double spread) {
  return clipped(coefficient, -LONGEST_STEP * spread, LONGEST_STEP * spread);
}

// Takes a Gauss-Newton step in the dips. `step`: the coefficients of their columns.
SC_INLINE void move_dips(const Visits& visits, const double* step, int dips, Fit& fit) {
  for (int dip = 0; dip < dips; ++dip) {
    const double* own = step + dip * PER_DIP;
    const double stretch = exp(damped_step(own[DIP_WIDTH], WIDTH_SPREAD));
    fit.dip_depth[dip] = own[DIP_DEPTH];
    fit.dip_phase[dip] += fit.dip_width[dip] * damped_step(own[DIP_CENTRE], CENTRE_SPREAD);
    fit.dip_width[dip] =
        clipped(fit.dip_width[dip] * stretch, least_width(visits, fit), most_width(fit, dip));
    fit.dip_floor[dip] =
        clipped(fit.dip_floor[dip] + damped_step(own[DIP_FLOOR], FLOOR_SPREAD), 0, MOST_FLOOR);
  }
}

// Takes the fitted harmonics into the fit, and a step in its frequency.
SC_INLINE void move_shape(const Visits& visits, const Layout& layout, const double* coefficients,
                          Fit& fit, double* harmonics) {
  const double step = damped_step(coefficients[layout.frequency], FREQUENCY_SPREAD);
  fit.frequency = clipped(fit.frequency + step, visits.row.fmin, visits.row.fmax);
  // The standard error of a sinusoid's amplitude is sqrt(2 variance / N).
  double power = LEAST_AMPLITUDE * LEAST_AMPLITUDE * 2 * fit.jitter / visits.length;
  for (int k = 0; k < 2 * layout.harmonics; ++k) {
    harmonics[k] = coefficients[layout.cosine(k / 2) + k % 2];
    power += harmonics[k] * harmonics[k];
  }
  for (int dip = 0; dip < fit.dips; ++dip) {
    power += 2 * fit.dip_width[dip] * fit.dip_depth[dip] * fit.dip_depth[dip];
  }
  fit.amplitude = sqrt(power);
}

}  // namespace

// Starts each fit's first dip at the box of phases that stands out most, unless it has one, and the
// second at the next box of that width and sign. weighted (2, samples): what each scan transformed.
SC_KERNEL find_dips(Index first, Index stop, const double* table, const double* samples,
                    Index total, const double* weighted, double* fits, double* scratch,
                    Index stride) {
  // Running totals over two cycles of the weighted values, and of the weights.
  double* values = scratch + Warp::number() * stride;
  double* weights = values + 2 * PHASE_BINS + 1;
  for (const Index item : Warp::items(first, stop)) {
    Fit& fit = reinterpret_cast<Fit*>(fits)[item];
    const Visits visits(table, Index(fit.series), samples, total);
    const double* source = weighted + Index(fit.scan) * total + Index(visits.row.start);
    const auto fold = [&](double* totals, auto term) {
      if (Warp::rank() == 0) {
        for (int bin = 0; bin <= PHASE_BINS; ++bin) totals[bin] = 0;
        for (Index i = 0; i < visits.length; ++i) {
          const double turns = fit.frequency * visits.time[i];
          const int bin = smaller(int((turns - floor(turns)) * PHASE_BINS), PHASE_BINS - 1);
          totals[bin + 1] += term(i, 1 / visits.white(i, fit.jitter));
        }
        for (int bin = 1; bin <= PHASE_BINS; ++bin) totals[bin] += totals[bin - 1];
        for (int bin = 1; bin <= PHASE_BINS; ++bin) {
          totals[PHASE_BINS + bin] = totals[PHASE_BINS] + totals[bin];
        }
      }
      Warp::sync();
    };
    // A box's least-squares depth is excess / weight, and it lowers chi2 by excess^2 / weight.
    const auto inside = [&](const double* totals, Box box) {
      return totals[box.first() + box.bins()] - totals[box.first()];
    };
    const auto excess = [&](Box box) {
      return inside(values, box) - inside(weights, box) * values[PHASE_BINS] / weights[PHASE_BINS];
    };
    // One more sample of full weight keeps an empty box from dividing by zero.
    const auto weight = [&](Box box) {
      return 1 + inside(weights, box) * (1 - inside(weights, box) / weights[PHASE_BINS]);
    };
    // In float32, so that boxes with the same samples tie whatever the rounding.
    const auto drop = [&](Box box) {
      return double(float(excess(box) * excess(box) / weight(box)));
    };

    fold(weights, [](Index, double own) { return own; });
    fold(values, [&](Index i, double) { return source[i]; });
    const Box deepest = best_box(0, DIP_WIDTHS * PHASE_BINS, drop);
    const double depth = excess(deepest) / weight(deepest);
    const double width =
        clipped(START_WIDTH * deepest.bins() / PHASE_BINS, least_width(visits, fit), MOST_WIDTH);
    Warp::sync();
    // A few outliers must not outweigh a shallow eclipse.
    const double limit = SECOND_LIMIT * fabs(depth);
    fold(values,
         [&](Index i, double own) { return clipped(source[i], -limit * own, limit * own); });
    const int same_width = deepest.number - deepest.first();
    const Box second = best_box(same_width, same_width + PHASE_BINS, [&](Box box) {
      const bool is_apart =
          fabs(wrap_turns(box.centre() - deepest.centre())) > DIP_DISTANCE * width;
      return is_apart && excess(box) * depth > 0 ? drop(box) : 0.0;
    });
    if (Warp::rank() == 0) {
      if (fit.dips == 0) {
        fit.dip_phase[0] = deepest.centre();
        fit.dip_depth[0] = depth;
        fit.dip_width[0] = width;
        fit.dip_floor[0] = START_FLOOR;
        fit.dips = width < NARROW_DIP;
      }
      fit.dip_phase[1] = second.centre();
      fit.dip_depth[1] = excess(second) / weight(second);
      fit.dip_width[1] = width;
      fit.dip_floor[1] = START_FLOOR;
    }
    Warp::sync();
  }
}

// The evidence for `count` shapes under each fit's noise, as a mean over `amplitudes`. The fit
// takes the coefficients of the best of the first `pilots`, which have no template.
//
// harmonics (fits, 2 MAX_HARMONICS), in place; inflation and residual (the fits' samples,);
// evidence (fits, count).
SC_KERNEL fit_shapes(Index first, Index stop, const double* table, const double* samples,
                     Index total, const double* shape_table, Index count, Index pilots,
                     Index amplitudes, const double* inflation, double* fits, double* all_harmonics,
                     double* residual, double* evidence, double* scratch, Index stride) {
  const Shape* shapes = reinterpret_cast<const Shape*>(shape_table);
  double* memory = scratch + Warp::number() * stride;
  const Factor factor{reinterpret_cast<Value*>(memory) + Warp::rank()};
  double* gram = memory + Factor::ENTRIES * WarpLanes::step();
  double* tile = gram + MAX_COLUMNS * MAX_COLUMNS;
  Step* steps = reinterpret_cast<Step*>(tile + (TILE_SAMPLES + 2) * MAX_COLUMNS);
  // The tile is free once the products are summed.
  double* coefficients = tile;
  double* with_dips = tile + MAX_COLUMNS;
  double* by_prior = tile + 2 * MAX_COLUMNS;
  const int priors = int(count * amplitudes);

  for (const Index item : Warp::items(first, stop)) {
    Fit& fit = reinterpret_cast<Fit*>(fits)[item];
    double* harmonics = all_harmonics + item * 2 * MAX_HARMONICS;
    const Visits visits(table, Index(fit.series), samples, total);
    const Layout layout(visits, fit);
    const int last = layout.values;
    const double dof = double(visits.length - visits.offsets);
    const double log_determinant = fill_steps(visits, fit, inflation + Index(fit.start), steps);
    fill_gram(visits, layout, fit, harmonics, steps, tile, gram);

    const auto factorise = [&](auto prior_of) {
      for (int column = 0; column <= last; ++column) {
        factor.spread(column) =
            from_lanes([&](int lane) { return prior_of(lane).spread(layout, fit, column); });
      }
      return factor.factorise(gram, last);
    };
    for (Index at = WarpLanes::first(); at < priors; at += WarpLanes::step()) {
      const auto prior_of = [&](int lane) {
        return Prior(shapes, smaller(int(at) + lane, priors - 1), int(amplitudes), fit);
      };
      Value value = factorise(prior_of);
      value = fit.log_tails -
              0.5 * (log_determinant + value + dof * logarithm(factor.lower(last, last)));
      // Templates come last in the table.
      if (prior_of(WIDTH - 1).shape.locked[0][0] != 0) {
        value += template_gain(factor, layout, dof,
                               [&](int lane) -> const Shape& { return prior_of(lane).shape; });
      }
      value +=
          from_lanes([&](int lane) { return log_dip_prior(visits, fit, prior_of(lane).shape); });
      WarpLanes::store(by_prior, at, priors, value);
    }
    Warp::sync();

    double* by_shape = evidence + item * count;
    for (int shape = Warp::rank(); shape < count; shape += Warp::SIZE) {
      by_shape[shape] =
          log_sum(int(amplitudes), [&](int k) { return by_prior[shape * amplitudes + k]; }) -
          log(double(amplitudes));
    }
    // The best pilot, and the best of those with dips: they are improved even while they lose.
    int best = 0;
    int best_with_dips = -1;
    for (int prior = 0; prior < pilots * amplitudes; ++prior) {
      if (by_prior[prior] > by_prior[best]) best = prior;
      if (shapes[prior / amplitudes].dips == 0) continue;
      if (best_with_dips < 0 || by_prior[prior] > by_prior[best_with_dips]) best_with_dips = prior;
    }
    const auto solve = [&](int prior, double* solution) {
      factorise([&](int) { return Prior(shapes, prior, int(amplitudes), fit); });
      factor.solve_coefficients(last);
      for (int column = 0; column < last; ++column) {
        solution[column] = lane_of(factor.solved(column) * factor.spread(column), 0);
      }
    };
    double overfit = 1;
    double scale = 0;
    double frequency_err = 0;
    if (Warp::rank() == 0) {
      if (layout.harmonics) solve(best_with_dips, with_dips);
      solve(best, coefficients);
      // chi2 is the residual's plus the coefficients' own, which stands for what they overfit.
      const double chi2 = lane_of(factor.lower(last, last), 0);
      double of_residual = chi2;
      for (int column = 0; column < last; ++column) {
        of_residual -= lane_of(factor.solved(column) * factor.solved(column), 0);
      }
      scale = sqrt(chi2 / dof);
      overfit = chi2 / larger(of_residual, chi2 / dof) * visits.length / dof;
      if (layout.harmonics) {
        // The frequency's variance is the scale's square times its entry of D M^-1 D.
        for (int i = layout.frequency; i < last; ++i) {
          factor.solved(i) = splat<Value>(i == layout.frequency);
        }
        const double entry = lane_of(factor.solve_from(layout.frequency, last), 0);
        frequency_err = scale * lane_of(factor.spread(layout.frequency), 0) * sqrt(entry);
      }
    }
    Warp::sync();

    for (Index i = Warp::rank(); i < visits.length; i += Warp::SIZE) {
      double left = 0;
      design_row(visits, layout, fit, harmonics, i, [&](int column, double value) {
        left += column == last ? value : -value * coefficients[column];
      });
      residual[Index(fit.start) + i] = left;
    }
    Warp::sync();
    if (Warp::rank() == 0) {
      // Outliers near their limit can make the turns swing. Each turn's evidence is a lower bound,
      // so what this one lost to the best is given back.
      fit.log_best = larger(fit.log_best, by_prior[best]);
      const double lost = fit.log_best - by_prior[best];
      for (int k = 0; k < count; ++k)
        by_shape[k] += layout.harmonics ? smaller(lost, MOST_SWING) : lost;
      const double many = 1 - 1 / (1 + pow(fit.frequency / FEW_CYCLES, 4));
      const auto mixed = [&](int multiple) {
        return log_sum(int(count), [&](int k) {
          const double* share = shapes[k].share[multiple];
          return by_shape[k] + log((1 - many) * share[0] + many * share[1] + 1e-300);
        });
      };
      fit.log_single = mixed(0);
      fit.log_double = mixed(1);
      fit.scale = scale;
      fit.overfit = overfit;
      fit.frequency_err = frequency_err;
      if (layout.harmonics) {
        move_dips(visits, with_dips + layout.dips, int(shapes[best_with_dips / amplitudes].dips),
                  fit);
        fit.dips = shapes[best / amplitudes].dips;
        move_shape(visits, layout, coefficients, fit, harmonics);
      }
    }
    Warp::sync();
  }
}

// Fits each fit's noise to its residual: `rounds` of the stencil, whose step starts at `reach` and
// halves, and then the outliers. A process must gain `price` in log likelihood to be used.
SC_KERNEL fit_residuals(Index first, Index stop, const double* table, const double* samples,
                        Index total, double reach, Index rounds, double price, double* fits,
                        double* all_inflation, double* all_residuals, double* scratch,
                        Index stride) {
  double* deviance = scratch + Warp::number() * stride;
  double* work = deviance + WARP;
  for (const Index item : Warp::items(first, stop)) {
    Fit& fit = reinterpret_cast<Fit*>(fits)[item];
    const Visits visits(table, Index(fit.series), samples, total);
    double* inflation = all_inflation + Index(fit.start);
    double* residual = all_residuals + Index(fit.start);
    Complex<double>* turns = reinterpret_cast<Complex<double>*>(work);
    double* white = work + 2 * visits.length;
    const double jitter = fit.scale * fit.scale * NoiseFilter(fit).white_share;
    for (Index i = Warp::rank(); i < visits.length; i += Warp::SIZE) {
      turns[i] = phasor(fit.frequency * visits.gap(i));
      white[i] = visits.white(i, jitter) * inflation[i];
    }
    Warp::sync();
    if (Warp::rank() == 0) fit.jitter = jitter;

    double step = reach;
    for (int round = 0; round < rounds; ++round, step /= 2) {
      for (Index at = WarpLanes::first(); at < TRIALS; at += WarpLanes::step()) {
        const Value value = trial_deviance(visits, fit, int(at), step, turns, white, residual);
        WarpLanes::store(deviance, at, TRIALS, value);
      }
      Warp::sync();
      if (Warp::rank() == 0) {
        double least = deviance[TRIALS - 1] - 2 * price;
        fit.process = WHITE;
        // "No period" has no frequency to oscillate at.
        for (int kind = 0; kind < (fit.frequency > 0 ? PROCESSES : OSCILLATOR - 1); ++kind) {
          int best = kind * STENCIL;
          for (int number = best + 1; number < (kind + 1) * STENCIL; ++number) {
            if (deviance[number] < deviance[best] - 1e-6) best = number;
          }
          const Trial trial(visits, fit, best, step);
          fit.log_odds[kind] = trial.log_odds;
          fit.log_time[kind] = trial.log_time;
          if (deviance[best] < least - 1e-6) {
            least = deviance[best];
            fit.process = trial.process;
          }
        }
      }
      Warp::sync();
    }
    weigh_outliers(visits, fit, inflation, residual, reinterpret_cast<Prediction*>(work));
    Warp::sync();
  }
}
