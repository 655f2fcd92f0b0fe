"""What is doubtful about a batch of fits: its periods, and its noise."""

import math

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.data.curves import Curves
from schurcast.data.durations import DAYS_PER_YEAR
from schurcast.data.observations import precision_warning
from schurcast.data.raw_curves import RawCurves
from schurcast.data.units import converted
from schurcast.notes import Note
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.known.least_squares import WaveFit
from schurcast.spectral.known.result import ALIASED, NO_RIVAL, OWN_PHASE, SLOW_CHANGE
from schurcast.surveys.jobs import Outcome
from schurcast.types import Booleans, Floats, Integers

# Beyond this inflation of its variance a term gets a note: its error is doubled. Two periods reach
# it when they drift apart by 0.3 cycles over the data.
_UNRESOLVED = 4.0
# Residuals count as correlated from this lag-one coefficient, which makes errors 30% too small, if
# it is this many standard errors from zero, which one white series in three million is.
_CORRELATED = 0.25
_CORRELATED_SIGMAS = 5.0
_NOISELESS = 1e-9  # of the chi-square: a smaller residual is the rounding of the data or the period
_NEAR_YEAR = 0.02  # a period this close to a calendar's year was meant as one
_LEAST_CYCLES = 0.9  # a period that the data cover less than this much of is a slow change
_FAR_SQUARE = 36.0  # in the others' variances, which white noise gives one point in 500 million

_FLOAT32 = Note(
    "the times came as float32, whose rounding shifts the phases. Load them as float64."
)
_NOT_RESOLVED = (
    "the times cannot tell a period from another one, from the mean or from its own alias; see the "
    "notes. Check that the periods are in {unit}, or fit fewer."
)
_RED = Note(
    "the residuals are correlated, so the errors and p-values are too small. Try "
    "{--noise=correlated}, a trend in {--given}, or more harmonics."
)
_OTHER_YEAR = (
    'a year has {days:g} days (the calendar {name}). Give the period as "1 yr" or {days:g}.'
)
_ALIASED = (
    "a period is shorter than two steps of the even times, so a longer one fits alike. Check that "
    "the periods are in {unit}, or give them a unit."
)
_DOMINATED = Note(
    "a few points carry much of the chi-square, and may spoil the fit; see the notes. "
    "{--noise=fitted} down-weights them, and {--missing} leaves out a code such as -9999."
)


def doubt_periods(
    outcome: Outcome,
    raw: RawCurves,
    rows: Integers,
    curves: Curves,
    frequency: Floats,
    fit: WaveFit,
) -> None:
    unit = {None: "the unit of the times", "d": "days", "sample": "samples"}.get(raw.unit, raw.unit)
    rivals = np.full(frequency.shape, NO_RIVAL)
    cycles_per_gap = frequency * (curves.span / (fit.samples - 1))[:, None]
    is_unresolved = ~fit.is_measured | (fit.inflation > _UNRESOLVED)
    chosen = np.asarray(is_unresolved.any(axis=1))
    if chosen.any():
        rivals[chosen] = _rivals(curves.select(chosen), frequency[chosen], is_unresolved[chosen])
    is_slow = cycles_per_gap * fit.samples[:, None] < _LEAST_CYCLES
    rivals[is_slow & (rivals == NO_RIVAL)] = SLOW_CHANGE
    outcome.doubts[Note(_NOT_RESOLVED, unit=unit)] = int(rivals.any(axis=1).sum())

    # Uneven times resolve periods far below their mean gap, and even ones do not.
    chosen = np.asarray((cycles_per_gap > 1 / 2).any(axis=1))
    if chosen.any():
        rate = np.full(len(curves), np.nan)
        rate[chosen] = find_cadence(curves.select(chosen), with_range=False).rate
        is_aliased = (frequency > rate[:, None] * (1 / 2 + 1e-9)) & (rivals == NO_RIVAL)
        rivals[is_aliased] = ALIASED
        outcome.doubts[Note(_ALIASED, unit=unit)] = int(is_aliased.any(axis=1).sum())
    outcome.put(rows, _rival=rivals)

    if precision_warning(frequency.max() * raw.time_rounding):
        outcome.doubts[_FLOAT32] = len(rows)
    if raw.zone in DAYS_PER_YEAR:
        days = DAYS_PER_YEAR[raw.zone]
        slip = np.abs(converted(days, "d", raw.unit) * frequency - 1)
        is_off = ((slip > 1e-6) & (slip < _NEAR_YEAR)).any(axis=1)
        outcome.doubts[Note(_OTHER_YEAR, days=days, name=raw.zone)] = int(is_off.sum())


def doubt_noise(outcome: Outcome, rows: Integers, fit: WaveFit, noise: str) -> None:
    """Where the residuals contradict that kind of noise."""
    has_noise = (outcome.columns["power"][rows] < 1 - _NOISELESS) & (fit.residual > fit.floor)
    has_noise &= fit.is_measured.any(axis=1)
    least = np.maximum(_CORRELATED, _CORRELATED_SIGMAS / np.sqrt(fit.samples))
    is_correlated = has_noise & (fit.lagged > least * fit.residual) & (noise != "correlated")
    others = (fit.residual - fit.far_part) / fit.dof
    is_far = fit.far_part > np.maximum(RULES.DOMINANT_SHARE * fit.residual, _FAR_SQUARE * others)
    is_dominated = has_noise & is_far & (noise == "stated")
    outcome.put(rows, _is_correlated=is_correlated, _is_dominated=is_dominated)
    outcome.doubts[_RED] = int(np.count_nonzero(is_correlated))
    outcome.doubts[_DOMINATED] = int(np.count_nonzero(is_dominated))


def _rivals(curves: Curves, frequency: Floats, is_unresolved: Booleans) -> Integers:
    """What each unresolved term overlaps most, by the window at sums and differences."""
    segments = curves.segments
    waves = np.exp(1j * math.tau * (curves.time * segments.expand(frequency.T) % 1))
    rivals = np.full(frequency.shape, NO_RIVAL)
    kinds = np.array([SLOW_CHANGE, *range(1, len(waves) + 1)])
    for term in np.flatnonzero(is_unresolved.any(axis=0)):
        sums, differences = (np.abs(segments.sum(waves[term] * w)) for w in (waves, waves.conj()))
        differences[term] = 0.0
        # Of equal overlaps the mean's counts, since a constant wave has them all.
        constant = np.abs(segments.sum(waves[term])) * (1 + 1e-9)
        rival = kinds[np.vstack([constant, np.maximum(sums, differences)]).argmax(axis=0)]
        is_slow = frequency[:, term] * curves.span < 1
        rival = np.where(rival == term + 1, np.where(is_slow, SLOW_CHANGE, OWN_PHASE), rival)
        rivals[:, term] = np.where(is_unresolved[:, term], rival, NO_RIVAL)
    # Of two terms that are exactly alike the first takes all, and so needs the note too.
    series, terms = np.nonzero(rivals > 0)
    others = rivals[series, terms] - 1
    rivals[series, others] = np.where(rivals[series, others], rivals[series, others], terms + 1)
    return rivals
