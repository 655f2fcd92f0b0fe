// The likeliest course of a level that wanders, leaves home for episodes, and steps. A thread takes
// a series. forecasting/numerics/segmentation.py gives the model, and has the same search in NumPy.
#include "teams.cuh"

using namespace schurcast;

namespace {

constexpr int BEAM = 4;  // paths kept at home, and as many away
constexpr double NEVER = 1e300;

enum Change { RETURN, EPISODE, STEP, JUMP, CHANGES };

// A Kalman filter of the level since the path's last change, and of the home level that it left.
struct Path {
  double cost, level, variance, home, home_variance;
  Index change;  // CHANGES * sample + its kind, or -1
};

// Takes the place of the dearest path, if it is cheaper.
SC_INLINE void admit(Path* beam, const Path& path) {
  int worst = 0;
  for (int k = 1; k < BEAM; ++k) worst = beam[k].cost > beam[worst].cost ? k : worst;
  if (path.cost < beam[worst].cost) beam[worst] = path;
}

SC_INLINE Path cheapest(const Path* beam) {
  int best = 0;
  for (int k = 1; k < BEAM; ++k) best = beam[k].cost < beam[best].cost ? k : best;
  return beam[best];
}

// Adds the negative log-likelihood of a value, less that of one on a known level, and updates.
SC_INLINE void observe(Path& path, double value, double noise) {
  const double kept = noise / (path.variance + noise), error = value - path.level;
  path.cost += (error * error * kept / noise - log(kept)) / 2;
  path.level += (1 - kept) * error;
  path.variance *= kept;
}

}  // namespace

// values, noise, wander, is_idle, kinds and homes are (series, samples), and start is (series,).
// kinds must hold -1. The scratch memory holds two doubles for each possible change.
SC_KERNEL segment_levels(Index first, Index stop, const double* values, const double* noise,
                         const double* wander, const bool* is_idle, const double* start,
                         Index samples, double break_cost, double step_cost, double rent,
                         Index* kinds, double* homes, double* scratch, Index stride) {
  double* const earlier = scratch + Thread::number() * stride;  // the change before each change
  double* const left = earlier + CHANGES * samples;             // the home level before it
  for (const Index s : Thread::items(first, stop)) {
    const Index row = s * samples;
    Path home[BEAM], away[BEAM];
    for (int k = 0; k < BEAM; ++k) {
      home[k] = {k ? NEVER : 0, values[row], noise[row], 0, 0, -1};
      away[k] = {k ? NEVER : break_cost, values[row], noise[row], start[s], noise[row], EPISODE};
    }
    earlier[EPISODE] = -1;
    left[EPISODE] = start[s];

    for (Index t = 1; t < samples; ++t) {
      const double value = values[row + t], variance = noise[row + t];
      const bool idle = is_idle[row + t];
      Path back{NEVER, 0, 0, 0, 0, -1};
      for (int k = 0; k < BEAM; ++k) {
        home[k].variance += wander[row + t];
        away[k].variance += wander[row + t];
        away[k].home_variance += wander[row + t];
        if (idle || away[k].cost >= back.cost) continue;
        Path returned{away[k].cost, away[k].home, away[k].home_variance, 0, 0, away[k].change};
        observe(returned, value, variance);
        if (returned.cost < back.cost) back = returned;
      }
      const Path stayer = cheapest(home), leaver = cheapest(away);
      for (int k = 0; k < BEAM; ++k) {
        observe(home[k], value, variance);
        if (idle) away[k].level = value;  // a run of zeros has no season, and pays no rent
        observe(away[k], value, variance);
        if (!idle) away[k].cost += rent;
      }
      const auto offer = [&](Path* beam, Path path, Change kind, double level) {
        const Index change = CHANGES * t + kind;
        earlier[change] = double(path.change);
        left[change] = level;
        path.change = change;
        admit(beam, path);
      };
      const double leaving = stayer.cost + break_cost;
      offer(home, back, RETURN, 0);
      offer(home, {leaving + step_cost, value, variance, 0, 0, stayer.change}, STEP, stayer.level);
      offer(away, {leaving, value, variance, stayer.level, stayer.variance, stayer.change}, EPISODE,
            stayer.level);
      offer(away,
            {leaver.cost + break_cost + rent, value, variance, leaver.home, leaver.home_variance,
             leaver.change},
            JUMP, leaver.home);
    }

    const Path at_home = cheapest(home), gone = cheapest(away);
    Index change = gone.cost < at_home.cost ? gone.change : at_home.change;
    for (; change >= 0; change = Index(earlier[change])) {
      kinds[row + change / CHANGES] = change % CHANGES;
      homes[row + change / CHANGES] = left[change];
    }
  }
}
