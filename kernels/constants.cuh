// The constants that the kernels and Python share. backend/constants.py reads this file, so keep
// each to one line of the form `constexpr TYPE NAME = NUMBER;`.
#pragma once

namespace schurcast {

// Harmonics of one candidate frequency.
constexpr int MAX_TERMS = 16;

// Marks a candidate whose Schur complement has lost too many digits; exact_fit replaces it.
constexpr double ILL_CONDITIONED = -1.0;
// The sums carry an error of about 5e-13, which moves the power by that times |coefficients|^2.
constexpr double SMALLEST_PIVOT = 1e-6;
constexpr double LARGEST_SQUARED_COEFFICIENTS = 1e3;
// The `model` and `log` normalisations need 1 - power as well.
constexpr double LARGEST_POWER = 0.999;

// Refining peaks: see least_share in spectral/core/refinement.py. A parabola through three bins
// serves only if they are closer than COARSE_STEP peak widths.
constexpr double SHARE_MARGIN = 0.9;
constexpr double LEAST_SHARE = 0.5;
constexpr double COARSE_STEP = 0.3;

// A sample at mesh position x reaches the cells floor(x) - SPREAD_BEFORE + (0 .. SPREAD_WIDTH - 1).
constexpr int SPREAD_WIDTH = 16;
constexpr int SPREAD_BEFORE = 7;
constexpr int SPREAD_COEFFICIENTS = 14;

// The float32 screen. Its sums are within SCREEN_ERROR of the true ones, whose summands' absolute
// values add up to at most 1: see docs/mathematics.md.
constexpr int SCREEN_WIDTH = 8;
constexpr int SCREEN_COEFFICIENTS = 10;
constexpr double SCREEN_ERROR = 2e-5;
// The screen's tables have this many cells to a peak's width, 1 / span, for runs of up to
// LONGEST_RUN bins. Fewer cells would magnify the error and loosen the pruning.
constexpr double CELLS_PER_PEAK = 2.0;
constexpr int LONGEST_RUN = 1048576;
// Samples of a screened series: the float32 rounding of a cell grows with their number.
constexpr int LONGEST_SCREENED = 20000;
// The fraction of a position in the tables.
constexpr int TRACK_BITS = 42;
// On the GPU: the mesh of one tile of the tables, and a series' survivors.
constexpr int SHARED_MESH = 1024;
constexpr int MAX_SURVIVORS = 448;

// Threads of a CUDA block and of a warp.
constexpr int BLOCK = 128;
constexpr int WARP = 32;
// Rows that share one evaluation of a sample's phase and window on the GPU.
constexpr int ROWS = 3;

// The skeleton method: rows of the Hankel minor, and individuals of one trial.
constexpr int MAX_MINOR = 33;
constexpr int MAX_POPULATION = 1024;
// The minor of the paper's rank 7, which has kernels of its own that keep it in registers.
constexpr int USUAL_MINOR = 8;

}  // namespace schurcast
