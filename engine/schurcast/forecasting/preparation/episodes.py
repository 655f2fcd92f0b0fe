"""One model for spikes, closures, ends and steps: a level that leaves home, and may come back.

A past episode is moved to the home level, and a step moves the history to the level after it. An
episode that is still open may last or pass, so its forecast blends both outcomes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics import cycles
from schurcast.forecasting.numerics.segmentation import (
    EPISODE,
    JUMP,
    NO_CHANGE,
    RETURN,
    STEP,
    Prices,
    Walk,
    segment,
)
from schurcast.forecasting.preparation.effects import Effect, Lift, Timeline, transformed
from schurcast.types import Booleans, Floats, Integers

_FEWEST_SAMPLES = 14
_SHAPE_CYCLES = 8  # the nearest other ones, whose median is the seasonal shape
_FAR_LAG = 8  # times the near one, in the variogram
_FEWEST_FOR_SHIFT = 4  # days, or steps, that can tell a shift from a factor
_YOUNG = 3  # days, or steps: after this age a huge episode is doubted less and less
_NEW_SHAPE = 10  # times the median misfit: such a change in the nearest cycles is the shape's
_NEARBY = 9  # samples, over which the noise may be raised
_CHI_SQUARE_80 = 1.64  # the 80th percentile of a squared standard normal


@saved("LevelStep")
@dataclass(frozen=True)
class LevelSteps(Effect):
    step: Integers  # (series, steps): the first at each new level
    size: Floats  # of the old level, against the new; 0 where a series has fewer steps
    lift: Lift

    by_series: ClassVar = ("step", "size", "lift")

    def at(self, timeline: Timeline) -> Floats:
        steps, sizes = (array.T[..., None] for array in self.jumps())
        return sum(
            (size * (timeline.steps < step) for step, size in zip(steps, sizes, strict=True)),
            np.zeros(1),
        )

    def jumps(self) -> tuple[Integers, Floats]:
        return np.atleast_2d(self.step), np.atleast_2d(self.size)


@saved("OpenEpisodes")
@dataclass(frozen=True)
class OpenEpisodes:
    """While it lasts, an episode makes `factor * y + shift` of the forecast y. All (series, 1)."""

    factor: Floats
    shift: Floats
    age: Integers  # 0 for none
    odds: Floats  # that an episode of one day is for ever
    day: int  # the steps in a day

    def take(self, rows: Integers) -> OpenEpisodes:
        arrays = ("factor", "shift", "age", "odds")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    def chance(self, steps: Integers) -> Floats:
        """That it still lasts so many steps ahead. Lengths have a heavy tail, and some no end."""

        def survival(age: Integers, then: Integers, odds: Floats) -> Floats:
            return (odds + 1 / (2 * then - 1)) / (odds + 1 / (2 * age - 1))

        age = np.maximum(self.age, 1)
        by_step = survival(age, age + steps, self.odds / self.day)
        # What has lasted most of a day, such as a holiday, is likely to end with a whole day.
        by_day = survival(-(-age // self.day), -(-(age + steps) // self.day), self.odds)
        least, most = constants.EPISODE_WHOLE_DAY
        by_day[(age[:, 0] < least * self.day) | (age[:, 0] > most * self.day)] = 1
        return np.minimum(by_step, by_day)

    def applied(self, values: Floats, steps: Integers, coverages: Floats) -> Floats:
        """To the mean and the limits, (1 + coverages, series, steps). See `intervals.Errors`."""
        chance = self.chance(steps)
        lasting = self.factor * values + self.shift
        # The likelier outcome has the least absolute error, so the blend leans towards it. A huge
        # one is trusted less, and a rise is blended in logarithms, or its small chance would rule.
        age = np.maximum(self.age, 1)
        sizes = [
            abs(outcome[0]).mean(axis=1, keepdims=True) + 1e-300 for outcome in (lasting, values)
        ]
        leap = np.maximum(np.log(sizes[0]) - np.log(sizes[1]) - 1, 0)
        doubt = constants.EPISODE_RISE_DOUBT * leap * np.minimum(_YOUNG * self.day / age, 1)
        least, most = constants.EPISODE_LEANING
        share = np.clip((chance ** (1 + doubt) - least) / (most - least), 0, 1)
        share *= (age > 1) | (chance > constants.EPISODE_ONE_VALUE)
        rise = values * np.maximum(self.factor, 1) ** share
        blend = np.where(self.factor > 1, rise, values + share * (lasting - values))
        # A limit takes in each outcome that is likelier than the tail beyond it.
        side = np.sign(coverages)[:, None, None]
        tail = (1 - abs(coverages))[:, None, None] / 2
        passes = np.maximum(1 - chance, constants.EPISODE_MAY_END / age)
        for outcome, probability in ((values, passes), (lasting, chance)):
            is_beyond = (side * (outcome[1:] - blend[1:]) > 0) & (probability > tail)
            blend[1:] = np.where(is_beyond, outcome[1:], blend[1:])
        return blend

    def drawn(self, paths: Floats, steps: Integers, rng: np.random.Generator) -> Floats:
        """Each path, of (paths, series, steps), gets one length of the episode."""
        lasts = rng.random((*paths.shape[:2], 1)) < self.chance(steps)
        return np.where(lasts, self.factor * paths + self.shift, paths)


class Episodes(NamedTuple):
    values: Floats  # with the episodes moved home, and the steps still in
    is_moved: Booleans
    steps: LevelSteps | None = None
    open: OpenEpisodes | None = None


class _Level(NamedTuple):
    """Series as log(y + lift) = shape + the walk's values."""

    lift: Floats  # (series, 1), as are the next two
    noise: Floats
    wander: Floats
    shape: Floats
    walk: Walk


def find_episodes(
    values: Floats, steps: Integers, seasons: tuple[float, ...], day: int
) -> Episodes:
    """`values` have no gaps. `day` is the samples in a day, or 1 for longer steps."""
    untouched = Episodes(values, np.zeros(values.shape, dtype=bool))
    if values.shape[1] < max(_FEWEST_SAMPLES, 3 * min(seasons, default=0)):
        return untouched
    size = abs(values).max(axis=1, keepdims=True) + 1e-300
    level = _level(values / size, seasons, day)
    prices = Prices(constants.BREAK_COST, constants.STEP_COST, constants.EPISODE_RENT / day)
    kinds, homes = segment(level.walk, prices, cpu_backend())
    if (kinds == NO_CHANGE).all():
        return untouched
    return _interpreted(values, size, steps, level, _Segments(kinds, homes), day)


def _level(values: Floats, seasons: tuple[float, ...], day: int) -> _Level:
    samples = values.shape[1]
    typical = cycles.quantile_where(values, values > 0, 0.5)
    has_logarithm = (values.min(axis=1, keepdims=True) >= 0) & (typical > 0)
    lift = np.where(has_logarithm, constants.EPISODE_LIFT * typical, np.nan)
    target = transformed(values, lift)
    period = cycles.whole_periods(seasons, samples, 3)[1]
    shape = _seasonal_shape(target, period)
    # A small departure from a strong and clean season is no episode.
    floor = (constants.EPISODE_FLOOR * shape.std(axis=1) + 1e-3 * target.std(axis=1))[:, None] ** 2
    floor += 1e-18
    lag = max(period, _FAR_LAG)
    shape += cycles.middle(target[:, lag:] - target[:, :-lag])[:, None] / lag * np.arange(samples)
    rest = target - shape
    is_zero = values == 0

    def variogram(lag: int) -> Floats:
        """The variance of a change over `lag` steps, which is 2 noise + lag * wander."""
        counts = ~(is_zero[:, lag:] & is_zero[:, :-lag])
        return (
            cycles.quantile_where((rest[:, lag:] - rest[:, :-lag]) ** 2, counts, 0.8)
            / _CHI_SQUARE_80
        )

    lag = max(1, min(day // 12, samples // (2 * _FAR_LAG)))  # about two hours, or one step
    near = variogram(lag)
    wander = np.clip((variogram(_FAR_LAG * lag) - near) / ((_FAR_LAG - 1) * lag), 0, near / lag)
    noise = np.maximum((near - lag * wander) / 2, near / 20) + floor
    wander = np.maximum(wander, constants.EPISODE_WANDER * noise / day)
    # Both are raised in a rough stretch, and everywhere by a margin that is wider for few samples.
    is_idle = np.insert(is_zero[:, 1:] & is_zero[:, :-1], 0, False, axis=1)
    changes = np.diff(rest, prepend=rest[:, 1:2]) ** 2 * ~is_idle
    changes = np.pad(changes, ((0, 0), (_NEARBY // 2,) * 2), "reflect")
    local = cycles.running_median(changes, _NEARBY)[:, _NEARBY // 2 : -(_NEARBY // 2)]
    roughness = np.maximum(local / ((near if lag == 1 else variogram(1)) + floor), 1)
    margin = (constants.EPISODE_CAUTION * (1 + 10 / samples)) ** 2 * roughness
    walk = Walk(rest, noise * margin, wander * margin, is_idle, cycles.middle(rest[:, :7]))
    return _Level(lift=lift, noise=noise, wander=wander, shape=shape, walk=walk)


def _seasonal_shape(target: Floats, period: int) -> Floats:
    """The median of the nearest other cycles, less a level drawn through the cycles' own."""
    if period == 1:
        return np.zeros(target.shape)
    table = cycles.in_cycles(target, period)
    count = table.shape[1]
    levels = cycles.middle(table - cycles.median_cycle(table))
    position = np.clip((np.arange(count * period) - (period - 1) / 2) / period, 0, count - 1)
    below = np.minimum(position.astype(np.int64), count - 2)
    level = levels[:, below] + (position - below) * np.diff(levels)[:, below]
    table = (table - level.reshape(table.shape)).swapaxes(1, 2)

    def of_nearest(width: int) -> Floats:
        cycle, width = np.arange(count)[:, None], min(width, count - 1)
        others = np.clip(cycle - width // 2, 0, count - 1 - width) + np.arange(width)
        return cycles.middle(table.take(others + (others >= cycle), axis=2))

    # What the nearest cycles do too, as when a shop starts to open on Sundays, is no episode.
    shape, near = of_nearest(_SHAPE_CYCLES), of_nearest(3)
    misfit = abs(table - shape)
    limit = _NEW_SHAPE * cycles.middle(misfit.reshape(len(table), -1))[:, None, None]
    shape = np.where((misfit > limit) & (3 * abs(table - near) < misfit), near, shape)
    return cycles.in_sequence(shape.swapaxes(1, 2), target.shape[1])


class _Segments:
    """The stretches between changes, of all series in one flat list."""

    def __init__(self, kinds: Integers, homes: Floats) -> None:
        samples = kinds.shape[1]
        starts = (kinds != NO_CHANGE) | (np.arange(samples) == 0)
        self._cells = np.flatnonzero(starts)
        self.of = np.cumsum(starts).reshape(kinds.shape) - 1  # each sample's segment
        self.row, self.start = np.divmod(self._cells, samples)
        self.length = np.diff(self._cells, append=kinds.size)
        self.kind = kinds.take(self._cells)
        self.home = homes.take(self._cells)  # the level before it
        self.last = self.of[:, -1]

    def mean(self, values: Floats | Booleans, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.add.reduceat(values.ravel(), self._cells, dtype=float) / self.length
        return self.mean(values * weights) / self.mean(weights)


class _Move(NamedTuple):
    factor: Floats
    shift: Floats
    has_factor: Booleans  # the series has a logarithm, and the normal level is not near zero
    is_sum: Booleans  # the shift fits clearly better


def _interpreted(
    values: Floats, size: Floats, steps: Integers, level: _Level, segments: _Segments, day: int
) -> Episodes:
    rest, lift, row, kind = level.walk.values, level.lift, segments.row, segments.kind
    samples = values.shape[1]
    is_zero = segments.mean(values == 0) == 1
    kind[(kind == STEP) & is_zero] = EPISODE  # no history can be scaled to zero
    is_away = np.isin(kind, (EPISODE, JUMP))
    is_home = ~is_away[segments.of]
    is_home |= ~is_home.any(axis=1, keepdims=True)

    def in_units(level_alone: Floats) -> Floats:
        target = level.shape + level_alone
        natural = np.maximum(np.exp(np.minimum(target, 5.0)) - lift, 0)
        return size * np.where(np.isnan(lift), target, natural)

    def move(normal: Floats, ages: Integers) -> _Move:
        """Of each segment from `normal`, with most weight where its age is least."""
        # This is the gain of the steady Kalman filter, or less, so as to take in a whole day.
        gain = np.minimum(2 / (1 + np.sqrt(1 + 4 * level.noise / level.wander)), 1 / day)
        weights = (1 - gain) ** ages
        seen, usual = segments.mean(values, weights), segments.mean(normal, weights)
        has_factor = usual >= 0.05 * (lift * size)[row, 0]
        factor = np.divide(seen, usual, np.ones(len(row)), where=has_factor)
        shift = seen - usual
        scaled, shifted = (
            segments.mean(abs(values - moved), weights)
            for moved in (normal * factor[segments.of], normal + shift[segments.of])
        )
        is_sum = (constants.EPISODE_SHIFT_HANDICAP * shifted < scaled) & (
            segments.length >= _FEWEST_FOR_SHIFT * day
        )
        return _Move(factor=factor, shift=shift, has_factor=has_factor, is_sum=is_sum)

    # The home level runs straight through an episode, from the filter's estimate at its start.
    home = np.where(is_home, rest, np.nan)
    entered = (kind == EPISODE) & (segments.start > 0)
    home[row[entered], segments.start[entered] - 1] = segments.home[entered]
    home = cycles.interpolated(home)
    # An episode is moved in full only if it stands out from a week's swings and its own scatter.
    lag = max(min(7 * day, samples // 4), 1)
    are_home = is_home[:, lag:] & is_home[:, :-lag]
    swing = cycles.quantile_where(abs(rest[:, lag:] - rest[:, :-lag]), are_home, 0.9)[row, 0]
    gap = segments.mean(rest - home)
    scatter = np.sqrt(np.maximum(segments.mean((rest - home) ** 2) - gap**2, 0))
    ratio = abs(gap) / (swing + constants.EPISODE_SCATTER * scatter + 1e-100)
    weight = np.where(is_zero, 1, np.clip(ratio - 1, 0, 1))[segments.of] * ~is_home
    cleaned = values + weight * (in_units(home) - values)

    since = np.arange(samples) - segments.start[segments.of]
    moved = move(in_units(segments.home[segments.of]), since)
    # A series' steps are all shifts if its latest is one, or it has no logarithm.
    is_sum = np.isnan(lift[:, 0])
    is_sum[row[kind == STEP]] |= moved.is_sum[kind == STEP]
    is_step = (kind == STEP) & (is_sum[row] | (moved.has_factor & (moved.factor > 0)))
    sizes = -np.where(is_sum[row], moved.shift, np.log(np.maximum(moved.factor, 1e-300)))
    found = None
    if is_step.any():
        # The k-th step of each series goes in column k.
        owners = row[is_step]
        cells = owners, np.arange(len(owners)) - np.searchsorted(owners, owners)
        shape = len(values), cells[1].max() + 1
        lifts = np.where(is_sum, np.nan, 0.0)[:, None]
        found = LevelSteps(step=np.zeros(shape, np.int64), size=np.zeros(shape), lift=lifts)
        found.step[cells] = steps[segments.start[is_step]]
        found.size[cells] = sizes[is_step]

    is_open = weight[:, -1:] > 0
    if not is_open.any():
        return Episodes(cleaned, weight > 0, found)
    until = segments.length[segments.of] - 1 - since
    moved, last = move(cleaned, until), segments.last[:, None]
    is_factor = (moved.has_factor & ~moved.is_sum)[last]
    factor = np.where(is_factor, moved.factor[last], 1.0)
    shift = moved.shift[last] * ~is_factor
    # An episode is likelier to last in a series that wanders, or has stepped more than it returned.
    stepped, returned = (np.bincount(row, kind == k)[:, None] for k in (STEP, RETURN))
    odds = constants.LASTING_ODDS + level.wander / level.noise + stepped / (1 + returned)
    # Scaled back, its values keep what they tell of the latest shape.
    is_scaled = (
        is_open
        & (factor > 0.1)
        & (factor < constants.EPISODE_SCALED)
        & (shift == 0)
        & (segments.of == segments.last[:, None])
    )
    np.divide(values, factor, out=cleaned, where=is_scaled)
    still_open = OpenEpisodes(
        factor=np.where(is_open, factor, 1.0),
        shift=shift * is_open,
        age=segments.length[segments.last, None] * is_open,
        odds=odds,
        day=day,
    )
    return Episodes(cleaned, weight > 0, found, still_open)
