"""The effect of outside regressors: one robust ridge regression, let in by its held-out gain.

The candidates are nested: no effect, a line in each regressor, curves, and curves with hardly any
ridge, for a response that is clear and strongly bent. The series and every
column first lose their mean over the same phase of the neighbouring cycles, so that neither the
seasons nor a drifting level can pass for an effect.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics import cycles
from schurcast.forecasting.numerics.smoothing import exponential_means
from schurcast.forecasting.preparation import effects
from schurcast.forecasting.preparation.effects import Effect, Timeline
from schurcast.types import Booleans, Floats, Integers

_BLOCKS = 12  # that are left out in turn
_FEW_BLOCKS = 5
_MAX_CURVED = 8  # the first regressors get curves and lags; all get lines
_KNOTS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)  # quantiles
_FINE = 0.05  # the scale of the outer hinges and the parabola, which only a faint ridge lets in
_LEAST_RATE = 0.1  # of a sparse series' usual one
_HUBER_PASSES = 3
_STEPS_IN_A_DAY = 24  # at least: a shortest season of so many steps is taken for a day
_ELEMENTS_PER_CHUNK = 1 << 15  # samples of all series, each of which has up to 300 columns


@saved("Response")
@dataclass(frozen=True)
class Response(Effect):
    """A sum of columns, each of which is a function of one standardised regressor."""

    centre: Floats  # (series, regressors, 1), as are the next three
    spread: Floats
    low: Floats  # the standardised range of the past
    high: Floats
    knots: Floats  # (series, curved regressors, knots); NaN for none
    gaps: Floats | None  # from `rest_day_gaps`
    period: int
    lift: Floats
    coefficients: Floats  # (series, columns)
    usual: Floats  # (series, regressors, 1): the median of each one's effect, which counts as 0
    highest: Floats  # (series, 1): the greatest size in the past
    rate: Floats | None = None  # of sparse series, on which a sum acts as a factor to keep zeros

    by_series: ClassVar = (
        *("centre", "spread", "low", "high", "knots", "gaps"),
        *("lift", "coefficients", "usual", "highest", "rate"),
    )

    def columns(self, timeline: Timeline) -> tuple[Floats, Integers]:
        """(series, columns, steps), with the lines first, and each column's regressor."""
        assert timeline.given is not None
        lines = (timeline.given.swapaxes(1, 2) - self.centre) / self.spread
        curved = self.knots.shape[1]
        x = lines[:, :curved, None]
        inner, outer = self.knots[:, :, 1:-1, None], self.knots[:, :, [0, -1], None]

        def bent(x: Floats, knots: Floats = inner) -> Floats:
            """The line, and a hinge at each knot that opens away from the mean."""
            hinges = np.where(knots > 0, np.fmax(x - knots, 0), np.fmin(x - knots, 0))
            return np.concatenate([x, hinges], axis=2)

        # A parabola follows a response that keeps bending. Outside the past range it is a line.
        inside = np.clip(x, self.low[:, :curved, None], self.high[:, :curved, None])
        parabola = inside * (2 * x - inside) * (~np.isnan(inner)).any(axis=2, keepdims=True)
        now = bent(x)
        lags = (1, 2) if self.period >= _STEPS_IN_A_DAY else (1,)
        earlier = [x.take(np.arange(x.shape[3]) - lag, axis=3, mode="clip") for lag in lags]
        curves = [now[:, :, 1:], _FINE * bent(x, outer)[:, :, 1:], _FINE * parabola, *earlier]
        if self.period >= _STEPS_IN_A_DAY:
            curves += [bent(exponential_means(x, 1 - 1 / (k * self.period))) for k in (1 / 3, 1.5)]
            angle = 2 * np.pi * np.array([[1], [2]]) * (timeline.steps % self.period) / self.period
            curves += [now[:, :, ::2] * wave for wave in (*np.cos(angle), *np.sin(angle))]
        if self.gaps is not None and timeline.wall is not None:
            curves.append(x * effects.gap_at(self.gaps, timeline.wall)[:, None, None])
        table = np.concatenate(curves, axis=2)
        owners = np.append(np.arange(lines.shape[1]), np.repeat(np.arange(curved), table.shape[2]))
        return np.concatenate([lines, table.reshape(len(x), -1, x.shape[3])], axis=1), owners

    def sizes(self, timeline: Timeline) -> Floats:
        """(series, regressors, steps)."""
        columns, owners = self.columns(timeline)
        owns = owners == np.arange(self.centre.shape[1])[:, None]
        sizes = (self.coefficients[:, None] * owns) @ columns - self.usual
        total = sizes.sum(axis=1)
        if self.rate is not None:
            factor = np.log1p(np.maximum(total / self.rate, _LEAST_RATE - 1))
            return sizes * np.divide(factor, total, 0 * total, where=total != 0)[:, None]
        # Beyond its past range a factor grows in a straight line, and not exponentially.
        excess = np.maximum(total - self.highest, 0) * ~np.isnan(self.lift)
        return sizes * (1 - (excess - np.log1p(excess)) / np.maximum(total, 1e-300))[:, None]

    def at(self, timeline: Timeline) -> Floats:
        return self.sizes(timeline).sum(axis=1)

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        return dict(enumerate(self.sizes(timeline).swapaxes(0, 1)))


def fit_regressors(
    values: Floats, timeline: Timeline, seasons: tuple[float, ...], names: Integers, is_sparse: bool
) -> tuple[Response, Booleans]:
    """As a sum or as a factor, whichever fits better; and whether each series uses each regressor.

    `names` numbers the regressors, with one number for the labels of one category.
    """
    assert timeline.given is not None
    chunks = []
    count = max(1, _ELEMENTS_PER_CHUNK // values.shape[1])
    for first in range(0, len(values), count):
        part = values[first : first + count]
        times = timeline._replace(given=timeline.given[first : first + count])
        lifts = [np.full((len(part), 1), np.nan), effects.lift_of(part)]
        candidates = (
            _fit(part, times, seasons, names, lift, is_sparse) for lift in lifts[: 2 - is_sparse]
        )
        fits, errors = zip(*candidates, strict=True)
        best = np.argmin(errors, axis=0) * len(part) + np.arange(len(part))
        fit = _stacked(fits).take(best)
        sizes = fit.sizes(times)
        usual = cycles.middle(sizes)[..., None]
        highest = np.maximum((sizes - usual).sum(axis=1).max(axis=1, keepdims=True), 0)
        fit = replace(fit, usual=usual, highest=highest)
        if is_sparse:
            mean = np.nanmean(part, axis=1, keepdims=True)
            rate = np.maximum(
                mean - (sizes - usual).sum(axis=1).mean(axis=1, keepdims=True), _LEAST_RATE * mean
            )
            fit = replace(fit, lift=0 * rate, rate=rate + 1e-300)
        chunks.append((fit, sizes.any(axis=2)))
    return _stacked([fit for fit, _ in chunks]), np.concatenate([used for _, used in chunks])


def _stacked(fits: tuple[Response, ...] | list[Response]) -> Response:
    names = [name for name in Response.by_series if getattr(fits[0], name) is not None]
    fields: dict[str, Any] = {n: np.concatenate([getattr(fit, n) for fit in fits]) for n in names}
    return replace(fits[0], **fields)


def _unfitted(target: Floats, timeline: Timeline, short: int, long: int, lift: Floats) -> Response:
    assert timeline.given is not None
    given = timeline.given.swapaxes(1, 2)
    centre = given.mean(axis=2, keepdims=True)
    spread = given.std(axis=2, keepdims=True) + 1e-9 * abs(centre) + 1e-300
    ordered = np.sort((given - centre) / spread)
    low, high = ordered[..., :1], ordered[..., -1:]
    knots = ordered[..., np.rint(np.multiply(_KNOTS, given.shape[2] - 1)).astype(np.int64)]
    is_new = (knots > low) & (knots < high)
    is_new[..., 2:] &= np.diff(knots)[..., 1:] > 0
    gaps = None
    if timeline.wall is not None and long > 1 and np.ptp(timeline.wall[-1 - long :]) < 8 * DAY:
        gaps = effects.rest_day_gaps(target, timeline.wall)
        gaps /= abs(gaps).max(axis=(1, 2), keepdims=True) + 1e-300
    return Response(
        centre=centre,
        spread=spread,
        low=low,
        high=high,
        knots=np.where(is_new, knots, np.nan)[:, :_MAX_CURVED],
        gaps=gaps,
        period=short,
        lift=lift,
        coefficients=np.empty((len(given), 0)),
        usual=np.zeros(centre.shape),
        highest=np.full(lift.shape, np.inf),
    )


def _fit(
    values: Floats,
    timeline: Timeline,
    seasons: tuple[float, ...],
    names: Integers,
    lift: Floats,
    is_sparse: bool,
) -> tuple[Response, Floats]:
    """On the scale of `lift`; and each series' held-out error, in the units of the data."""
    target = effects.transformed(values, lift)
    known = ~np.isnan(target)
    samples = values.shape[1]
    short, long = cycles.whole_periods(seasons, samples, 3)
    effect = _unfitted(target, timeline, short, long, lift)
    columns, owners = effect.columns(timeline)
    size = np.nanmax(abs(target), axis=1, keepdims=True) + 1e-300
    table = np.concatenate([columns, (target / size)[:, None]], axis=1)
    if long > short:
        table = _less_neighbours(table, known, long, 6)
    table = _less_neighbours(table, known, short, 2 if short > 1 else 6)
    if short >= _STEPS_IN_A_DAY:  # the members continue part of a day's departure by themselves
        table[..., short:] -= (
            constants.REGRESSOR_MEMORY * table[..., :-short] * known[:, None, short:]
        )
    age = np.arange(samples)[::-1] / max(samples, 100 * long, 500)
    ridge = _Ridge(
        table, known, constants.REGRESSOR_OLDEST_WEIGHT**age, len(names), short, not is_sparse
    )

    # Each candidate is (series, blocks + 1, columns): without each block, and then with all.
    is_used = np.ones((len(values), len(owners)), dtype=bool)
    best = ridge.best(is_used)
    for name in np.unique(names) if names.any() else ():
        fewer = is_used & (names[owners] != name)
        without = ridge.best(fewer)
        is_idle = ridge.gain(without, best) < constants.REGRESSOR_KEPT
        is_used[is_idle], best[is_idle] = fewer[is_idle], without[is_idle]
    units = np.where(np.isnan(lift), 1, np.nan_to_num(values + lift) * constants.LOG_HANDICAP)
    is_switch = (np.count_nonzero(~np.isnan(effect.knots), axis=2) == 0) & (not is_sparse)
    whole = ridge.with_rare_switches(
        best[:, -1].copy(), columns[:, : is_switch.shape[1]], is_switch
    )
    # Where a switch has been fitted whole, the held-out errors cannot compare the two scales.
    best = np.where((whole != best[:, -1]).any(axis=1)[:, None, None], whole[:, None], best)
    return replace(effect, coefficients=whole * size), ridge.misses(best, units * size).sum(axis=1)


class _Ridge:
    """Regressions of the last row of a table, (series, columns + 1, samples), on the others."""

    def __init__(
        self, table: Floats, known: Booleans, recency: Floats, lines: int, day: int, is_robust: bool
    ) -> None:
        self._x, self._y = table[:, :-1], table[:, -1]
        self._known = known
        self._recency = recency
        self._power = 1 if is_robust else 2  # a sparse series' rare values are no outliers
        self._is_line = np.arange(self._x.shape[1]) < lines
        samples = table.shape[2]
        self._blocks = [
            slice(*ends) for ends in pairwise(samples * np.arange(_BLOCKS + 1) // _BLOCKS)
        ]
        # Huber's weights, from a fit of the lines: an error beyond twice the upper quartile counts
        # by its size, and not by its square.
        x, errors = self._x[:, :lines], self._y
        for _ in range(_HUBER_PASSES + 1):
            limit = (
                2 * cycles.quantile_where(abs(errors), known, 0.75) + 1e-3 * self._y.std(1)[:, None]
            )
            weight = recency / np.maximum(is_robust * abs(errors) / (limit + 1e-300), 1)
            weighted = x * weight[:, None]
            normal = weighted @ x.swapaxes(1, 2) + 1e-6 * np.eye(lines)
            errors = self._y - (np.linalg.solve(normal, weighted @ self._y[..., None]) * x).sum(
                axis=1
            )
        weighted = table * weight[:, None]
        grams = np.stack([weighted[..., b] @ table[..., b].swapaxes(1, 2) for b in self._blocks], 1)
        whole = grams.sum(axis=1, keepdims=True)
        self._grams = np.concatenate([whole - grams, whole], axis=1)
        # The ridge is worth a few cycles of data.
        variance = np.trace(whole[:, 0, :lines, :lines], axis1=1, axis2=2) / (lines * samples)
        self._ridge = constants.REGRESSOR_RIDGE * day * variance + 1e-6

    def _solved(self, is_used: Booleans, lines: float, curves: float) -> Floats:
        """With these multiples of the ridge."""
        kept = np.flatnonzero(is_used.any(axis=0) & self._grams[:, -1, :-1].any(axis=(0, 2)))
        mask = is_used[:, None, kept, None]
        penalty = self._ridge[:, None, None, None] * np.diag(
            np.where(self._is_line, lines, curves)[kept]
        )
        normal = self._grams[:, :, kept[:, None], kept] * (mask & mask.swapaxes(2, 3)) + penalty
        coefficients = np.zeros((*self._grams.shape[:2], is_used.shape[1]))
        coefficients[..., kept] = np.linalg.solve(normal, self._grams[:, :, kept, -1:] * mask)[
            ..., 0
        ]
        return coefficients

    def misses(self, candidate: Floats, units: Floats | float = 1.0) -> Floats:
        """(series, blocks): each block's error, from the fit without it."""
        fitted = [(candidate[:, [k]] @ self._x[..., b])[:, 0] for k, b in enumerate(self._blocks)]
        errors = abs(self._y - np.concatenate(fitted, axis=1)) ** self._power * (
            self._recency * units
        )
        return np.stack([errors[:, block].sum(axis=1) for block in self._blocks], axis=1)

    def gain(self, simpler: Floats, richer: Floats) -> Floats:
        """The sum of the blocks' gains over their norm. One block alone can give at most 1."""
        gains = self.misses(simpler) - self.misses(richer)
        return gains.sum(axis=1) / (np.linalg.norm(gains, axis=1) + 1e-300)

    def best(self, is_used: Booleans) -> Floats:
        """Moves from each candidate to the next, as far as the move earns."""
        curves = np.array([self._solved(is_used, 1, f) for f in constants.REGRESSOR_CURVE_RIDGES])
        least = np.argmin([self.misses(curved).sum(axis=1) for curved in curves], axis=0)
        faint = constants.REGRESSOR_FREE_RIDGE
        lines = [self._solved(is_used & self._is_line, ridge, 1) for ridge in (1, faint)]
        best = np.zeros(curves.shape[1:])
        plain = self.misses(best).sum(axis=1) + 1e-300
        for richer, is_free in (
            (lines[0], False),
            (lines[1], True),
            (curves[least, np.arange(len(least))], False),
            (self._solved(is_used, faint, faint), True),
        ):
            share = np.clip(self.gain(best, richer) - 1, 0, 1)
            if is_free:  # without a ridge, a gain must also be large, and the response clear
                before, after = (self.misses(fit).sum(axis=1) + 1e-300 for fit in (best, richer))
                share *= np.clip((1 - after / before) / constants.REGRESSOR_FREE_GAIN - 1, 0, 1)
                share *= np.clip((1 - after / plain) / constants.REGRESSOR_FREE_CLEAR - 1, 0, 1)
            best += share[:, None, None] * (richer - best)
        return best

    def with_rare_switches(
        self, coefficients: Floats, lines: Floats, is_switch: Booleans
    ) -> Floats:
        """A switch that was on in few blocks cannot be held out, and is tested in the fit."""
        is_on = lines != cycles.middle(lines)[..., None]
        blocks = sum(is_on[..., block].any(axis=2) for block in self._blocks)
        is_rare = is_switch & (blocks <= _FEW_BLOCKS)
        for column in np.flatnonzero(is_rare.any(axis=0)):
            x, errors = self._x[:, column], self._y - (coefficients[:, None] @ self._x)[:, 0]
            squares = (x**2).sum(axis=1) + 1e-12
            size = (x * errors).sum(axis=1) / squares
            left = errors - size[:, None] * x
            noise = cycles.quantile_where(left**2, self._known, 0.9)[:, 0] + 1e-18
            evidence = size**2 * squares / noise / constants.REGRESSOR_RARE_EVIDENCE
            coefficients[:, column] += size * np.clip(evidence - 1, 0, 1) * is_rare[:, column]
        return coefficients


def _less_neighbours(table: Floats, known: Booleans, period: int, reach: int) -> Floats:
    """Less the mean of the same phase in the cycles within reach, and 0 where unknown."""
    series, columns, samples = table.shape
    padded = np.zeros((series, columns + 1, -(-samples // period) * period))
    np.copyto(padded[:, :-1, :samples], table, where=known[:, None])
    padded[:, -1, :samples] = known
    sums = cycles.moving_sum(padded.reshape(series, columns + 1, -1, period), reach, reach, axis=2)
    sums = sums.reshape(padded.shape)[..., :samples]
    return (padded[:, :-1, :samples] - sums[:, :-1] / np.maximum(sums[:, -1:], 1)) * known[:, None]
