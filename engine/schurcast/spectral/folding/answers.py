"""A batch's answers: its periods and how they are related, the shape's size, and any doubt."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.interface import Device
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.spectral.folding.probabilities import (
    REPEATS,
    Ranking,
    leaves_outliers,
    rank_periods,
    wanders,
)
from schurcast.spectral.folding.records import Visits
from schurcast.spectral.folding.rounds import search
from schurcast.spectral.folding.shapes import shape_values, shapes_of
from schurcast.types import Array, Floats, Integers

SURE = 0.95  # the probability above which a period needs no note

RELATIONS = np.array(
    ["", "half", "double", "third", "triple", "daily alias", "yearly alias", "alias"], dtype=object
)
_RATIOS = np.array([2, 1 / 2, 3, 1 / 3])  # of the frequencies, for those names of the periods
_HALF = 1
_DOUBLE = 2
_FIRST_ALIAS = 5
# A relative lies within this many cycles per span of its place, and this share of its frequency.
_RELATIVE_CYCLES = 0.5
_RELATIVE_SHARE = 0.08
_STRONG_WINDOW = 0.25  # the height of the spectral window at which a lag makes an alias
_WINDOW_SAMPLES = 256
_DAILY_SLACK = 0.02  # cycles per day, which holds a yearly alias of a daily one
_YEARLY_SLACK = 0.15  # cycles per year
_MOST_YEARLY = 3
_UNASKED_RUNNERS_UP = 2  # the leader's half and double, which are judged anyway
_HOLLOW = 0.05  # of a shape's power, below which its first two harmonics are as good as absent
_SMOOTH = 0.9  # of that power in the fundamental, above which it may be trusted between samples
_PHASES = np.arange(256) / 256  # 16 for each cycle of the highest harmonic


class Doubt(IntEnum):
    NONE = 0
    NO_PERIOD = 1
    FEW_CYCLES = 2
    RANGE_END = 3
    DOUBLE = 4
    HALF = 5
    ALIAS = 6
    RIVAL = 7
    NOISE = 8
    WANDERS = 9
    OUTLIERS = 10
    SEVERAL = 11


NOTES = np.array(
    [
        "",
        "No period was found.",
        "The data are too short to show that it repeats.",
        "It lies at the end of the range, so the period may lie beyond.",
        "The data cannot tell it from its double.",
        "The data cannot tell it from its half.",
        "The data cannot tell it from an alias.",
        "Another period fits nearly as well.",
        "It may be noise.",
        "Its phase wanders, so it is only a rough time scale.",
        "It leaves many samples far off, so it may be chance.",
        "It may be the common multiple of several periods, which extract can tell apart.",
    ],
    dtype=object,
)


class Answers(NamedTuple):
    """For each series, in the unit of its times. The first four have at least two places."""

    period: Floats
    period_err: Floats
    probability: Floats
    relation: Integers  # places in RELATIONS
    no_period: Floats
    doubt: Integers
    height: Floats  # of the shape, in units of a band's scatter
    deepest: Floats  # the time of its deepest point, from the middle of the span
    fits: Array  # the FIT record of the first period's shape,
    harmonics: Floats  # and its harmonics


def answer(
    backend: Device,
    visits: Visits,
    span: Floats,
    *,
    prior: str,
    top: int,
    unit: str | None,
    down: int,
) -> Answers:
    """down: as in `extremes`."""
    found = search(backend, visits, shapes_of(prior), top - _UNASKED_RUNNERS_UP)
    # The second period decides the note, even if only the first is asked for.
    ranking = rank_periods(visits.series, found.no_period, found.fits, max(top, 2))
    fits = found.fits[ranking.fit]
    harmonics = to_host(found.harmonics[backend.to_device(ranking.fit)])
    relation = relations(visits, span, ranking.frequency, unit)
    shape = extremes(visits, fits, harmonics, down)
    period = span[:, None] / ranking.frequency
    return Answers(
        period=period,
        period_err=period * ranking.frequency_err / ranking.frequency,
        probability=ranking.probability,
        relation=relation,
        no_period=ranking.no_period,
        doubt=doubts(visits.series, ranking, relation, fits, harmonics),
        height=shape.height,
        deepest=shape.deepest * span / fits["frequency"],
        fits=fits,
        harmonics=harmonics,
    )


def relations(visits: Visits, span: Floats, frequency: Floats, unit: str | None) -> Integers:
    """The place in RELATIONS of each frequency, (series, top) in cycles per span, to the first.

    Times of no known unit are taken for days, if the alias fits that.
    """
    segments = visits.segments
    first = frequency[:, :1]
    lags = np.nan_to_num(np.stack([np.abs(frequency - first), frequency + first]))
    # Of a long series, evenly chosen samples show the window well enough.
    steps = np.arange(_WINDOW_SAMPLES)
    counts = np.minimum(segments.lengths, _WINDOW_SAMPLES)[:, None]
    chosen = segments.starts[:, None] + steps % counts * segments.lengths[:, None] // counts
    waves = np.exp(2j * np.pi * (lags[..., None] * visits.samples[0][chosen][:, None] % 1))
    window = np.abs((waves * (steps < counts)[:, None]).sum(axis=3)) / counts
    is_alias = window.max(axis=0) > _STRONG_WINDOW
    days = span[:, None] * DAYS_PER_UNIT.get(unit or "d", np.nan)
    per_day = np.where(window[0] >= window[1], *lags) / days
    per_year = per_day * DAYS_PER_UNIT["yr"]

    slack = np.minimum(_RELATIVE_CYCLES, _RELATIVE_SHARE * frequency)
    tests = [
        *(np.abs(frequency - _RATIOS[:, None, None] * first) < slack),
        is_alias & (per_day > 0.5) & (np.abs(per_day - np.rint(per_day)) < _DAILY_SLACK),
        is_alias & (np.abs(per_year - np.clip(np.rint(per_year), 1, _MOST_YEARLY)) < _YEARLY_SLACK),
        is_alias,
    ]
    is_related = np.stack([np.zeros(frequency.shape, bool), *tests]) & ~np.isnan(frequency)
    is_related[:, :, 0] = False
    return is_related.argmax(axis=0)


def doubts(
    series: Array, ranking: Ranking, relation: Integers, fits: Array, harmonics: Floats
) -> Integers:
    """The `Doubt` that matters most for each series. The ranking has at least two places."""
    frequency = ranking.frequency[:, 0]
    first, second = np.nan_to_num(ranking.probability[:, :2]).T
    is_at_end = (frequency <= series["fmin"]) | (frequency >= series["fmax"])
    # A period at the Nyquist frequency has nothing beyond it.
    is_at_end &= (frequency < series["nyquist"]) & (series["fmin"] < series["fmax"])
    is_short = frequency < REPEATS
    is_wandering = wanders(fits)
    has_outliers = leaves_outliers(fits, series["length"])
    # Such periods have ceded at most half of their probability to "no period".
    is_absent = ranking.no_period > np.where(is_short | is_wandering | has_outliers, 0.75, 0.5)
    power = harmonics**2
    is_hollow = (fits["dips"] == 0) & (power[:, :4].sum(axis=1) < _HOLLOW * power.sum(axis=1))
    rival = relation[:, 1]
    tests = {
        Doubt.NO_PERIOD: is_absent,
        Doubt.FEW_CYCLES: is_short & (first <= SURE),
        Doubt.WANDERS: is_wandering,
        Doubt.OUTLIERS: has_outliers,
        Doubt.RANGE_END: is_at_end,
        Doubt.SEVERAL: is_hollow,
        Doubt.NONE: first > SURE,
        Doubt.NOISE: ranking.no_period > second,
        Doubt.DOUBLE: rival == _DOUBLE,
        Doubt.HALF: rival == _HALF,
        Doubt.ALIAS: rival >= _FIRST_ALIAS,
        Doubt.RIVAL: np.ones(len(series), bool),
    }
    return np.array(list(tests))[np.argmax(list(tests.values()), axis=0)]


class Extremes(NamedTuple):
    height: Floats  # from the lowest point of each shape to its highest
    deepest: Floats  # the phase of its deepest point, from -1/2 to 1/2


def extremes(visits: Visits, fits: Array, harmonics: Floats, down: int) -> Extremes:
    """`down`: 1 if larger values are deeper, -1 if smaller ones are, and 0 if that is not known.

    Then a dip shows which way is down, and without one the lowest value is the deepest.
    """
    rows = np.arange(len(fits))
    has_dips = fits["dips"] > 0
    phase = np.hstack([np.broadcast_to(_PHASES, (len(fits), len(_PHASES))), fits["dip_phase"]])
    sign = np.where(has_dips & (down == 0), np.sign(fits["dip_depth"][:, 0]), down or -1)
    depth = sign[:, None] * shape_values(fits, harmonics, phase)

    # The top of a parabola through the deepest of the even phases.
    place = depth[:, : len(_PHASES)].argmax(axis=1)
    before, middle, after = depth[rows, (place + np.array([[-1], [0], [1]])) % len(_PHASES)]
    shift = (after - before) / (2 * np.maximum(2 * middle - before - after, 1e-300))
    # A flat floor has no deepest point of its own, so a dip's is its centre.
    dip = np.where(fits["dips"] == 2, depth[:, len(_PHASES) :].argmax(axis=1), 0)
    is_in_dip = has_dips & (sign * fits["dip_depth"][rows, dip] > 0)
    is_in_dip &= depth[rows, len(_PHASES) + dip] > (middle + np.median(depth, axis=1)) / 2
    deepest = np.where(is_in_dip, fits["dip_phase"][rows, dip], (place + shift) / len(_PHASES))

    # Even times may visit only a few phases, between which a sharp shape is free to overshoot.
    height = np.ptp(depth, axis=1)
    power = harmonics**2
    is_sharp = has_dips | (power[:, :2].sum(axis=1) < _SMOOTH * power.sum(axis=1))
    if (is_sharp := is_sharp & np.isfinite(visits.series["nyquist"])).any():
        sharp = visits.select(is_sharp)
        owner = np.flatnonzero(is_sharp)[sharp.segments.owner]
        nearest = np.rint(sharp.samples[0] * fits["frequency"][owner] * len(_PHASES)).astype(int)
        seen = depth[owner, nearest % len(_PHASES)]
        height[is_sharp] = sharp.segments.max(seen) - sharp.segments.min(seen)
    return Extremes(height=height, deepest=deepest - np.rint(deepest))
