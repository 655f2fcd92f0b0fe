// The constants by which a series is cleaned and its sampling and peaks are judged. The NumPy forms
// read this file too, so keep each to one line of the form `constexpr TYPE NAME = NUMBER;`.
// Unless a comment derives it, a number is a judgement that has not been tuned.
#pragma once

namespace schurcast {

constexpr double LARGEST_DOUBLE = 1.7976931348623157e308;

// A sinusoid and a mean take three samples, and one more leaves a residual.
constexpr int MIN_SAMPLES = 4;
constexpr int MAX_BANDS = 200;

// A stray time lies beyond a gap this many times the widest of the others. Each end of a series may
// have one for every so many samples.
constexpr double STRAY_ISOLATION = 8;
constexpr int SAMPLES_PER_STRAY = 12;
constexpr int MAX_STRAYS = 3;
// Times are even if this share of their gaps is this close to the median. Months differ by 10%.
constexpr double EVEN_SHARE = 0.7;
constexpr double EVEN_GAP = 0.12;

// Samples closer than the span over the larger of these two numbers, the second for each sample,
// are one visit, since resolving them would take an enormous grid.
constexpr double MOST_STEPS = 2e6;
constexpr double MOST_STEPS_PER_SAMPLE = 20;
// One gap in this many is close, and the close gaps set the highest frequency of uneven times.
constexpr int GAPS_PER_CLOSE_GAP = 20;
// In steps: how far a gap may be from a whole number, and a time from its place on a lattice.
constexpr double EXACT_GAP = 1e-4;
constexpr double EXACT_TIME = 1e-3;
// The finest lattice that is looked for has this many steps to the least gap.
constexpr int FINEST_LATTICE = 256;
// Times are nearly even if no close gap is below this share of a step, and this share of the gaps
// is within NEAR_GAP of one.
constexpr double NEAR_SHARE = 0.7;
constexpr double NEAR_GAP = 0.25;
// The pairs' window at the sampling rate, above which aliases are alike.
constexpr double EVEN_WINDOW = 0.9;
// The default range: twelve cycles per day holds nearly every variable star, and five times the
// mean Nyquist frequency is astropy's default.
constexpr double CYCLES_PER_VISIT = 12;
constexpr double CYCLES_PER_SAMPLE = 2.5;
// Samples, beyond which a loosely even series is scanned only to its sampling rate.
constexpr int DENSE_SERIES = 5000;
// The bound on the default range's cost. The larger one counts.
constexpr double MAX_CYCLES = 2e5;
constexpr double MAX_CYCLES_PER_SAMPLE = 10;
// The pairs' window takes at most WINDOW_PAIRS gaps: none below WITHIN_VISIT of their mean, and the
// shortest USABLE_GAPS of the others. It has WINDOW_STEPS^2 frequencies, WINDOW_STEP cycles apart
// over the longest of them.
constexpr int WINDOW_PAIRS = 64;
constexpr int WINDOW_STEPS = 32;
constexpr double WINDOW_STEP = 0.2;
constexpr double WITHIN_VISIT = 0.03;
constexpr double USABLE_GAPS = 0.75;
// Its peak is strong at this many standard deviations of chance, which one in 10,000 reaches, or at
// this height. The rhythm is the first peak that reaches STRONG_SHARE of the highest.
constexpr double WINDOW_SIGMAS = 3.7;
constexpr double SURE_WINDOW = 0.75;
constexpr double STRONG_SHARE = 0.8;

// A grid's limits. Beyond this many cycles, a float64 phase is off by 1e-3 rad.
constexpr double MAX_BINS = 1e11;
constexpr double MAX_TURNS = 1e12;
// An fmax on the grid may have been rounded to below it, by this much of a step and of itself.
constexpr double STEP_SLACK = 1e-7;
constexpr double TOP_SLACK = 4e-16;

// What the model leaves of a column is rounding below this share of its length plus this many
// roundings of its offset; and likewise of the values.
constexpr double COLUMN_TOLERANCE = 1e-12;
constexpr double COLUMN_ULPS = 4;
constexpr double VALUE_TOLERANCE = 1.1102230246251565e-14;
constexpr double VALUE_ULPS = 0.5;
// A point is far beyond 3.5 sigma, and far points dominate with this share of the chi-square.
constexpr double FAR_SQUARE = 12;
constexpr double DOMINANT_SHARE = 0.4;

// An inflation of the variance below this many of its standard errors is taken as chance.
constexpr double INFLATION_SIGMAS = 1.3;
// A sample's residual is scaled up by at most 1 / (1 - this).
constexpr double MAX_LEVERAGE = 0.9;
// A false alarm below which the best peak is taken as a signal, and one below which it is remarked
// on.
constexpr double ESTABLISHED = 1e-3;
constexpr double SIGNIFICANT = 0.01;

// A peak is refined by this many parabolas, each on a step this many times finer.
constexpr int PARABOLAS = 3;
constexpr double ZOOM = 8;
// In peak widths: the first step beyond a grid's end, and how close two finds of one peak are.
constexpr double END_STEP = 0.2;
constexpr double SAME_PEAK = 1e-3;
// Of the power: aliases that differ by less differ by the rounding of the times.
constexpr double TIED_POWER = 1e-6;
// Of the highest frequency: how close to an end of the range a peak is at the edge.
constexpr double EDGE_MARGIN = 1e-9;
// A peak that falls short of one cycle by this many standard errors, and by a slack between these
// two shares of a cycle, still makes a whole one.
constexpr double CYCLE_SIGMAS = 3;
constexpr double LEAST_CYCLE_SLACK = 0.01;
constexpr double CYCLE_SLACK = 0.3;

// |W| at which one frequency raises a peak at another, if it is WINDOW_CHANCE times that of chance.
constexpr double STRONG_WINDOW = 0.3;
constexpr double WINDOW_CHANCE = 3;
// |W| at which a slow change raises a peak, of at least this many cycles.
constexpr double TREND_WINDOW = 0.5;
constexpr double TREND_CYCLES = 3;
// Only this many of the best peaks are tried as the source of another.
constexpr int PARENTS = 10;
// What leaks from a peak explains one with up to this many times that power.
constexpr double LEAK_FACTOR = 6;
// In 1 / span.
constexpr double SIDELOBE_REACH = 5;
// A harmonic lies within HARMONIC_REACH / span of its multiple, and HARMONIC_SHARE of the base.
constexpr int MAX_HARMONIC = 8;
constexpr double HARMONIC_REACH = 0.25;
constexpr double HARMONIC_SHARE = 0.1;
// The share of a peak's power that is credited to its harmonic, and by a single sinusoid to its
// subharmonic, when they compete with leaks as explanations.
constexpr double HARMONIC_LEAK = 0.5;
constexpr double SUBHARMONIC_LEAK = 0.2;

// A line's envelope is tested as a polynomial of this degree.
constexpr int ENVELOPE_DEGREE = 3;

}  // namespace schurcast
