// The family of noise models. spectral/correlated/likelihood.py reads this file, so keep each
// constant to one line of the form `constexpr TYPE NAME = NUMBER;`.
#pragma once

namespace schurcast {

// Exponentials in the power law. With fewer, flicker noise gives false alarms.
constexpr int POWER_LAW_TERMS = 4;
// Bands with a jitter each. Further ones share the last.
constexpr int MAX_JITTERS = 8;

// The deviance that a red term must gain. Without a price, the noise takes half of the slow lines.
// bench/calibration.py checks it.
constexpr double TERM_PRICE = 8.0;

// Bounds, wide enough not to matter. Strengths and jitters are variances over the white one, and
// the greatest leaves the filter eight digits. Time scales are in spans.
constexpr double LEAST_LOG_STRENGTH = -12.0;
constexpr double MOST_LOG_STRENGTH = 18.0;
constexpr double LEAST_LOG_JITTER = -7.0;
constexpr double MOST_LOG_JITTER = 12.0;
constexpr double LONGEST_TIME_SCALE = 3.0;
constexpr double LEAST_SLOPE = -0.5;
constexpr double MOST_SLOPE = 2.0;
// The change of slope that matters about as much as a factor e in the other parameters.
constexpr double SLOPE_UNIT = 0.3;

// The quick check of a white peak tries each kind of term at these many time scales, from half the
// mean gap to the span, and at two strengths (logarithms). An exponential's is that of its change
// over a mean gap. Values within 1 of these serve alike; bench/calibration.py checks them.
constexpr int CHECKED_TIME_SCALES = 4;
constexpr double WEAK_EXPONENTIAL = -2.0;
constexpr double STRONG_EXPONENTIAL = 3.0;
constexpr double WEAK_MATERN = 2.0;
constexpr double STRONG_MATERN = 7.0;
// It is made where the lag-one correlation of the residuals, clipped at this many standard
// deviations, is this many of its standard errors above zero.
constexpr double CLIPPED_SIGMAS = 3.0;
constexpr double CORRELATED_SIGMAS = 2.0;
// A peak that leaves white noise is cleared if it has this power, or gains this much in
// ln(likelihood). Smooth noise could imitate a clean wave of a cycle or two, but seldom does.
constexpr double CLEAN_POWER = 0.9;
constexpr double NOISELESS_POWER = 0.9999;  // what such a peak leaves need not look white
constexpr double WHOLE_CYCLE = 0.7;         // four times to a cycle span 0.75 of it
constexpr double CLEAR_GAIN = 40.0;
// Over the most red noise that may hide there. Among 1,000 trials this has a false alarm of 3e-4.
constexpr double CLEAR_GAIN_OVER_RED = 15.0;

}  // namespace schurcast
