"""From the evidence for each finalist to each series' likeliest periods, with probabilities."""

from typing import NamedTuple

import numpy as np

from schurcast.spectral.folding.records import KERNEL
from schurcast.spectral.folding.rounds import SAME_PEAK, distinct, rank_within
from schurcast.types import Array, Booleans, Floats, Integers


class Calibration(NamedTuple):
    """Constants that `python -m bench.period_priors` chooses. All but the first are in nats."""

    # Divides the log odds, because real curves keep to no model exactly.
    temperature: float = 1.7
    # The log odds of no period beforehand, against all periods together.
    no_period: float = 2.0
    # What a process pays for its two fitted parameters.
    process_price: float = 2.0
    # What a period pays if the span holds no cycle of it. Half of that at REPEATS cycles.
    long_price: float = 2.0
    # What a shape pays for each factor of e by which it falls short of the series' scatter.
    faint_price: float = 5.0


CALIBRATION = Calibration()
# A shape that is not seen to repeat may be any slow change. From this many cycles down to
# one and a half, a period cedes up to half of its probability to "no period".
REPEATS = 2.5
# So does a fit that the model does not suit: one whose mean shape has under this many scatters,
_FAINT_MEAN = 0.3
# or whose outliers cost over this many nats a visit. Both are guesses, from simulated series.
_MOST_TAILS = 0.3
# Periods within an oscillator's line are one answer, up to this share of the frequency. With more
# cycles in the span than this, such neighbours are the aliases of seasons, and stay rivals.
_WIDEST_LINE = 0.05
_WANDERING_CYCLES = 100


class Ranking(NamedTuple):
    """Arrays of (series, top) have the likeliest first, and NaN for none."""

    frequency: Floats  # in cycles per span, as is the next
    frequency_err: Floats
    probability: Floats
    no_period: Floats  # (series,), as are the next two
    fit: Integers  # the finalist that gives the first period its shape
    multiple: Integers  # of that finalist's period: 1 or 2


def rank_periods(
    series: Array,
    no_period: Array,
    fits: Array,
    top: int,
    calibration: Calibration = CALIBRATION,
) -> Ranking:
    """series: SERIES records; no_period, fits: FIT records."""
    owner = fits["series"].astype(np.int64)
    evidence = np.logaddexp(fits["log_single"], fits["log_double"])
    log_odds = evidence + log_prior_odds(series, no_period, fits, calibration)

    # Fits that climbed the same peak count once.
    ranked = rank_within(owner, log_odds, len(series))
    frequency = np.where(ranked >= 0, fits["frequency"][ranked], 0.0)
    is_counted = distinct(frequency, SAME_PEAK)
    log_odds = np.where(is_counted, log_odds[ranked], -np.inf)
    log_odds = np.column_stack([log_odds, np.full(len(series), calibration.no_period)])
    weight = np.exp((log_odds - log_odds.max(axis=1, keepdims=True)) / calibration.temperature)
    weight /= weight.sum(axis=1, keepdims=True)

    # Each finalist stands for its own period and, by its shapes' doubled shares, for twice that.
    doubled = np.exp(fits["log_double"] - evidence)[ranked]
    doubled *= frequency >= 2 * series["fmin"][:, None]
    probability = np.hstack([weight[:, :-1] * (1 - doubled), weight[:, :-1] * doubled])
    order = np.argsort(-probability, axis=1, kind="stable")
    probability = np.take_along_axis(probability, order, 1)
    multiple, place = np.divmod(order, ranked.shape[1])
    multiple += 1
    fit = np.take_along_axis(ranked, place, 1)
    frequency = fits["frequency"][fit] / multiple

    # Each period joins the likeliest within reach. An oscillator's line reaches rate / 2 pi.
    rate = np.exp(-fits["log_time"][:, KERNEL.OSCILLATOR - 1])
    line_width = (rate / (2 * np.pi) * (fits["process"] == KERNEL.OSCILLATOR))[fit] / multiple
    line_width = np.minimum(line_width, _WIDEST_LINE * frequency) * (frequency < _WANDERING_CYCLES)
    reach = np.maximum(line_width, SAME_PEAK / multiple)
    is_within = np.abs(frequency[:, :, None] - frequency[:, None]) <= reach[:, None]
    home = is_within.argmax(axis=2) + fit.shape[1] * np.arange(len(series))[:, None]
    probability = np.bincount(home.ravel(), probability.ravel(), fit.size).reshape(fit.shape)
    is_unfit = wanders(fits) | leaves_outliers(fits, series["length"][owner])
    ceded = probability * np.clip(np.maximum((REPEATS - frequency) / 2, is_unfit[fit]), 0, 0.5)
    probability -= ceded

    # A period whose probability underflows is still listed.
    is_listed = (home.ravel() == np.arange(fit.size)).reshape(fit.shape)
    is_listed &= np.take_along_axis(is_counted, place, 1) & ((multiple == 1) | (probability > 0))
    order = np.argsort(np.where(is_listed, -probability, np.inf), axis=1, kind="stable")[:, :top]

    def listed(values: Array) -> Floats:
        result = np.full((len(series), top), np.nan)
        result[:, : order.shape[1]] = np.take_along_axis(
            np.where(is_listed, values, np.nan), order, 1
        )
        return result

    error = fits["frequency_err"][fit] / multiple * np.sqrt(calibration.temperature)
    rows = np.arange(len(series))
    return Ranking(
        frequency=listed(frequency),
        frequency_err=listed(error),
        probability=listed(probability),
        no_period=weight[:, -1] + ceded.sum(axis=1),
        fit=fit[rows, order[:, 0]],
        multiple=multiple[rows, order[:, 0]],
    )


def wanders(fits: Array) -> Booleans:
    """Whether the oscillator holds the signal, and the mean shape next to none of it."""
    is_swinging = fits["log_odds"][:, KERNEL.OSCILLATOR - 1] > 0
    return (fits["process"] == KERNEL.OSCILLATOR) & is_swinging & (fits["amplitude"] < _FAINT_MEAN)


def leaves_outliers(fits: Array, lengths: Floats) -> Booleans:
    """Whether the noise is so far from the model's that a few chance events can pass for a dip."""
    return fits["log_tails"] < -_MOST_TAILS * lengths


def log_prior_odds(
    series: Array, no_period: Array, fits: Array, calibration: Calibration = CALIBRATION
) -> Floats:
    """What turns each finalist's log evidence into its log odds against "no period"."""
    owner = fits["series"].astype(np.int64)
    # The prior is uniform in log frequency. A finalist's evidence is a mean over its spread.
    log_range = np.log(series["fmax"] / series["fmin"]) + 1 / series["fmax"]
    width = np.sqrt(2 * np.pi) * KERNEL.FREQUENCY_SPREAD
    log_odds = np.log(width / (fits["frequency"] * log_range[owner]))
    log_odds -= calibration.long_price / (1 + (fits["frequency"] / REPEATS) ** 2)
    log_odds += calibration.faint_price * np.log(np.minimum(fits["amplitude"], 1))
    log_odds -= calibration.process_price * (fits["process"] != KERNEL.WHITE)
    without = no_period["log_single"] - calibration.process_price * (
        no_period["process"] != KERNEL.WHITE
    )
    log_odds -= without[owner]
    return log_odds
