"""What the past repeats: the same weeks of other years, and a steady line."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics import cycles
from schurcast.forecasting.preparation.effects import Effect, Timeline, lift_of, transformed
from schurcast.forecasting.preparation.events import easter_sundays
from schurcast.types import Booleans, Floats, Integers

OTHER_YEARS = 8  # on each side
_DAYS_PER_YEAR = 365.2425
_FEWEST_WEEKS = 60
_TESTED_WEEKS = 156
_HALF_YEAR = 25  # weeks
_AROUND_EASTER = (-9, 7)  # the days that move with it
_SHARP_LEAVES = 0.1  # of the year's variance, at most
_LINE_SAMPLES = 8192
_FEWEST_FOR_LINE = 48


@saved("OtherYears")
@dataclass(frozen=True)
class OtherYears(Effect):
    """A table of sizes that reaches a year beyond the fit. After that, its last year repeats."""

    sizes: Floats  # (series, entries)
    lift: Floats
    first: float  # the step of the first entry
    spacing: int  # the steps between entries
    year: float  # in entries

    by_series: ClassVar = ("sizes", "lift")

    def at(self, timeline: Timeline) -> Floats:
        last = self.sizes.shape[1] - 1
        position = np.maximum(timeline.steps - self.first, 0) / self.spacing
        years_beyond = np.ceil(np.maximum(position - last, 0) / self.year)
        position = np.minimum(position - np.rint(years_beyond * self.year), last)
        below = np.minimum(position.astype(np.int64), last - 1)
        share = position - below
        return self.sizes[:, below] * (1 - share) + self.sizes[:, below + 1] * share

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        return {"other_years": self.at(timeline)}


def fit_other_years(
    values: Floats, timeline: Timeline, steps_per_week: int, seeks_sharp: bool = False
) -> OtherYears | None:
    """Each week's departure from its half-year, as the same date had it in other years.

    The series are dated, and have no gaps. Steps shorter than a day are averaged by the day. With
    `seeks_sharp` the departure is from the whole year, and counts only for a season with edges.
    """
    assert timeline.wall is not None
    spacing = max(steps_per_week // 7, 1)
    week = steps_per_week // spacing
    cut = values.shape[1] % spacing
    if (count := values.shape[1] // spacing) < _FEWEST_WEEKS * week:
        return None
    lift = lift_of(values)
    level = transformed(values[:, cut:].reshape(len(values), count, spacing).mean(axis=2), lift)
    if week > 1:
        table = cycles.in_cycles(level, week)
        level = cycles.in_sequence(table - cycles.median_cycle(table), count)
    year = 52 * week
    level = level - cycles.middle(level[:, year:] - level[:, :-year])[:, None] / year * np.arange(
        count
    )
    departure = cycles.running_median(level, week)
    if seeks_sharp:
        centre = np.clip(np.arange(count) - year // 2, 0, count - year)
        departure -= cycles.moving_sum(departure, 0, year - 1)[:, centre] / year
    else:
        departure -= cycles.running_median(level, _HALF_YEAR * week)
    days = timeline.wall[cut] // DAY + 7 // week * np.arange(count + 53 * week)

    # The test is a forecast: each recent departure, from earlier years alone.
    tested = np.arange(max(year, count - _TESTED_WEEKS * week), count)
    back = np.arange(1, OTHER_YEARS + 1)
    by_date, by_easter, moves = _same_days(days, np.append(back, -back))
    actual = departure[:, tested]
    dated, moved = (_usual(departure, same[tested, :OTHER_YEARS]) for same in (by_date, by_easter))
    has_easters = 7 * moves[tested].sum() >= 14 * week
    keeps_date = (has_easters & (_explained(dated, actual) > _explained(moved, actual)))[:, None]
    expected = np.where(keeps_date, dated, moved)

    # The slope of the actual on the expected departures is shrunk by its variance, which is taken
    # from sums over four weeks, since neighbouring errors are alike.
    squares = (expected**2).sum(axis=1, keepdims=True) + 1e-150
    slope = np.maximum((expected * actual).sum(axis=1, keepdims=True) / squares, 1e-9)
    errors = actual - slope * expected
    sums = np.add.reduceat(expected * errors, np.arange(0, len(tested), 4 * week), axis=1)
    noise = np.maximum((sums**2).sum(axis=1) / squares[:, 0], (errors**2).mean(axis=1))[:, None]
    share = np.minimum(slope, 1) * (
        1 - constants.OTHER_YEARS_SHRINKAGE * noise / squares / slope**2
    )
    share *= (share > 0) & (abs(actual).max(axis=1) > 1e-9 * abs(level).max(axis=1))[:, None]
    if seeks_sharp:
        edges, missed = (
            a - cycles.moving_sum(a, 2 * week, 2 * week) / (4 * week + 1)
            for a in (actual, actual - expected)
        )
        inner = slice(2 * week, -2 * week)
        is_sharp = missed[:, inner].var(axis=1) < (1 - constants.SHARP_SEASON) * edges[
            :, inner
        ].var(axis=1)
        is_sharp &= (actual - expected).var(axis=1) < _SHARP_LEAVES * actual.var(axis=1)
        share = 1.0 * (is_sharp[:, None] & (share > 0))
    if not share.any():
        return None
    usual = np.where(keeps_date, _usual(departure, by_date), _usual(departure, by_easter))
    # Noise flattens the slope, but a departure far above the noise needs no shrinking.
    large = (
        constants.OTHER_YEARS_LARGE * cycles.middle(abs(actual - expected))[:, None]
    ) ** 4 + 1e-300
    share = share + (share > 0) * (1 - share) * usual**4 / (usual**4 + large)
    return OtherYears(
        sizes=share * usual,
        lift=lift,
        first=float(timeline.steps[cut] + (spacing - 1) / 2),
        spacing=spacing,
        year=_DAYS_PER_YEAR * week / 7,
    )


def _same_days(days: Integers, back: Integers) -> tuple[Integers, Integers, Booleans]:
    """For each of these evenly spaced days, the entries so many years back: (days, years).

    They are given by the date; and by Easter for the days near it, which are also returned.
    """
    entries = np.arange(len(days))[:, None]
    stride = days[1] - days[0]
    by_date = entries - np.rint(_DAYS_PER_YEAR / stride * back).astype(np.int64)
    years = days.astype("M8[D]").astype("M8[Y]").astype(np.int64)[:, None] + 1970
    easter = easter_sundays(years)
    after = days - easter[:, 0]
    moves = (after >= _AROUND_EASTER[0]) & (after <= _AROUND_EASTER[1])
    # A day that was near Easter in another year says nothing of an ordinary one.
    ordinary = np.where(moves.take(by_date, mode="clip"), -1, by_date)
    shifted = entries - (easter - easter_sundays(years - back)) // stride
    return by_date, np.where(moves[:, None], shifted, ordinary), moves


def _usual(departure: Floats, entries: Integers) -> Floats:
    """The median over those of the entries, (days, years), that lie in the past; else 0."""
    is_past = (entries >= 0) & (entries < departure.shape[1])
    ordered = np.sort(np.where(is_past, departure.take(entries, axis=1, mode="clip"), np.inf))
    count, day = is_past.sum(axis=1), np.arange(len(entries))
    return np.where(count, (ordered[:, day, (count - 1) // 2] + ordered[:, day, count // 2]) / 2, 0)


def _explained(expected: Floats, actual: Floats) -> Floats:
    products = np.maximum((expected * actual).sum(axis=1), 0)
    return products * (products / ((expected**2).sum(axis=1) + 1e-300))


@saved("SteadyLine")
@dataclass(frozen=True)
class SteadyLine(Effect):
    slope: Floats  # (series, 1)
    lift: None = None

    by_series: ClassVar = ("slope",)

    def at(self, timeline: Timeline) -> Floats:
        return self.slope * timeline.steps


def fit_line(values: Floats, seasons: tuple[float, ...]) -> SteadyLine | None:
    """Where the straight line through the first half foretold the second."""
    period = cycles.whole_periods(seasons, values.shape[1], 2)[1]
    totals = np.insert(values[:, -_LINE_SAMPLES:].cumsum(axis=1), 0, 0.0, axis=1)
    means = (totals[:, period:] - totals[:, :-period]) / period
    if means.shape[1] < max(_FEWEST_FOR_LINE, 4 * period):
        return None
    early, late = np.array_split(means, [means.shape[1] // 2], axis=1)
    slope = cycles.slope_of(early)
    ahead = np.arange(late.shape[1]) + (early.shape[1] + 1) / 2
    miss = abs(late - early.mean(axis=1, keepdims=True) - slope * ahead).mean(axis=1, keepdims=True)
    # The whole slope is taken up to the allowed miss, and none of it from twice that.
    allowed = constants.LINE_MISS * abs(slope) * late.shape[1] + 1e-300
    share = np.clip(2 * allowed - miss, 0, allowed) / allowed
    return SteadyLine(share * cycles.slope_of(late)) if share.any() else None
