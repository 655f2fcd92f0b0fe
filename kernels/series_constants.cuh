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

}  // namespace schurcast
