"""What models of earlier file formats need, to go on giving the answers that they gave.

Nothing here is used by a new fit. `upgraded` runs once, when a file is loaded.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np

from schurcast.data.saved import saved
from schurcast.data.series import Series
from schurcast.forecasting.methods.auto import Auto
from schurcast.forecasting.methods.base import Method, SeasonalNaive
from schurcast.forecasting.methods.harmonic.method import (
    Harmonic,
    seasonal_frequencies,
    useful_history,
)
from schurcast.forecasting.methods.harmonic.regression import regress
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Cycle, Mixture, Predictor, Sum, read_cycle
from schurcast.forecasting.numerics.scaling import bounded
from schurcast.forecasting.numerics.smoothing import exponential_means
from schurcast.forecasting.pipeline.group import Group
from schurcast.forecasting.pipeline.intervals import Calibration
from schurcast.forecasting.pipeline.model import Model
from schurcast.forecasting.preparation.adjustment import Adjustment, Clock
from schurcast.forecasting.preparation.effects import Effect, Timeline, gap_at
from schurcast.types import Array, Floats

_FIRST_CALIBRATION = Calibration(dof=5, own_tails=0.0, wildest=None, origin_decay=0.85)


def upgraded(model: Model) -> Model:
    """Format 1 had no preparation, and so its groups have no adjustments."""
    if all(group.adjustments for group in model._groups):
        return model
    batch = list(model._series)
    for group in model._groups:
        for row in group.rows:
            batch[row] = replace(batch[row], seasons=group.seasons)
    groups = tuple(_upgraded_group(group, batch) for group in model._groups)
    return replace(model, _series=tuple(batch), _groups=groups)


def _upgraded_group(group: Group, batch: list[Series]) -> Group:
    adjustments = tuple(
        Adjustment(
            clock=Clock(batch[row].calendar),
            samples=len(batch[row].values),
            first=int(np.isnan(batch[row].values).argmin()),
            notes=((),),
            episode_notes=((),),
            seasons=group.seasons,
        )
        for row in group.rows
    )
    method = group.method
    if isinstance(method, Harmonic) and group.given is not None:
        method = _FirstHarmonic(**asdict(method))
    if isinstance(method, Auto) and group.uneven_time is None:
        method = _FirstAuto(backtest=method.backtest and group.values.shape[1] > _FirstAuto.SHORT)
    return replace(
        group,
        method=method,
        adjustments=adjustments,
        calibration=_FIRST_CALIBRATION,
        is_replayable=False,
    )


@saved("FirstHarmonic")
@dataclass(frozen=True, kw_only=True)
class _FirstHarmonic(Harmonic):
    """Format 1 fitted a series' regressors together with its sinusoids."""

    @property
    def name(self) -> str:
        return "Harmonic"

    def _fit(self, panel: Panel) -> Predictor:
        return super()._fit(panel) if panel.given is None else self._fit_one(useful_history(panel))


@saved("FirstAuto")
@dataclass(frozen=True, kw_only=True)
class _FirstAuto(Auto):
    """The combination of format 1. Its errors at earlier origins give such a model's intervals."""

    SHORT: ClassVar = 130  # samples, as is the next
    LONG: ClassVar = 500

    @property
    def name(self) -> str:
        return "Auto"

    def _fit(self, panel: Panel) -> Predictor:
        xp = panel.backend.xp
        maturity = np.clip(math.log(panel.length / self.SHORT, self.LONG / self.SHORT), 0, 1)
        members, priors = [], []
        for member, plain, short, long in self._members(panel):
            prior = short + maturity * (long - short) if panel.seasons else plain
            if prior > 0 and member._min_samples(panel.seasons)[0] <= panel.length:
                members.append(member)
                priors.append(prior)
        weights = xp.asarray(np.tile(priors, (len(panel.values), 1)))
        if self.backtest and (errors := _backtest_errors(panel, members)) is not None:
            ratio = errors / errors.min(axis=1, keepdims=True)
            weights = weights * ratio ** -(0.3 + 2.7 * maturity) / (1 + (ratio / 4) ** 4)
        fitted = tuple(_with_regressors(member, panel) for member in members)
        return Mixture(fitted, weights / weights.sum(axis=1, keepdims=True), 0.4)

    def _members(self, panel: Panel) -> list[tuple[Method, float, float, float]]:
        """Each with its prior without a season, and with one in a short and in a long series."""
        shortest = min(panel.seasons, default=1)
        longest = max((s for s in panel.seasons if 3 * s <= panel.length), default=shortest)
        whole = next((s for s in panel.seasons if s % 1 == 0), round(shortest))
        rows = max(3, min(3 * round(shortest) + 2, panel.length // 4, 150))
        harmonic = _FirstHarmonic(max_components=0, logarithm=True if panel.given is None else None)
        return [
            (Periodic(shortest), 0.75, 0.7, 0.3),
            (Periodic(shortest, logarithm=False), 0.7, 1.3, 0.0),
            (Periodic(shortest, level="sums"), 0.0, 1.2, 0.6),
            (Periodic(longest, level="sums"), 0.0, 0.3, 1.0),
            (replace(harmonic, residual="integrated"), 1.5, 2.3, 2.0),
            (replace(harmonic, residual="stationary"), 0.3, 0.9, 1.2),
            (NullSpace(), 0.3, 0.4, 2.0),
            (NullSpace(rows=rows), 0.0, 0.0, 1.0),
            (NullSpace(lag=int(whole)), 0.0, 0.7, 1.2),
            (NullSpace(lag=1), 0.7, 0.7, 0.0),
            (_MeanCycle(longest), 0.0, 0.0, 2.0 * self.backtest),
            (SeasonalNaive(longest), 0.5, 0.0, 0.7),
        ]


def _with_regressors(member: Method, panel: Panel) -> Predictor:
    if panel.given is None or member._takes_regressors:
        return member._fit(panel)
    recent = useful_history(panel)
    effect = regress(recent, seasonal_frequencies(recent)).parts[-1]
    rest = panel.values - effect.predict(Horizon(panel.time, panel.backend, panel.given))
    return bounded(panel, Sum((effect, member._fit(replace(panel, values=rest, given=None)))))


def _backtest_errors(panel: Panel, members: list[Method]) -> Array | None:
    """The mean relative errors from two origins, (series, members)."""
    horizon = max(1, min(max(2 * math.ceil(min(panel.seasons, default=6)), 4), panel.length // 6))
    fewest = max(member._min_samples(panel.seasons)[0] for member in members)
    floor = 0.2 * abs(panel.values[:, -4 * horizon :]).mean(axis=1)[:, None, None] + 1e-300
    errors = None
    for back, weight in ((1, 1.0), (2, 0.7)):
        if (origin := panel.length - back * horizon) >= fewest:
            past, future, actual = panel.split(origin, horizon)
            each = [_with_regressors(member, past).predict(future) for member in members]
            forecasts, actual = panel.backend.xp.stack(each, axis=1), actual[:, None]
            misses = abs(forecasts - actual) / (abs(forecasts) + abs(actual) + floor)
            errors = weight * misses.mean(axis=2) + (1e-9 if errors is None else errors)
    return errors


class _MeanCycle(SeasonalNaive):
    """The mean at each phase over up to 52 cycles."""

    def _fit(self, panel: Panel) -> Predictor:
        period = self._period(panel.seasons)
        back = period * np.arange(1, min(int(panel.length / period), 52) + 1)[:, None]
        position = np.minimum(panel.length + np.arange(math.ceil(period)) - back, panel.length - 1)
        values = read_cycle(panel.values, panel.length, position.ravel())
        return Cycle(values.reshape(len(values), len(back), -1).mean(axis=1), period)


@saved("Term")
@dataclass(frozen=True)
class Term:
    """A group of columns: a broken line in one regressor, times a modulation."""

    regressor: int
    lag: int = 0
    decay: float = 0.0  # of an exponential mean over the regressor's past
    knots: tuple[float, ...] = ()
    modulation: str = ""  # "phase" of the shortest season, or "rest day"

    def driver(self, given: Floats) -> Floats:
        values = given[np.maximum(np.arange(len(given)) - self.lag, 0), self.regressor]
        return exponential_means(values, self.decay) if self.decay else values


@saved("RegressorEffect")
@dataclass(frozen=True)
class RegressorEffect(Effect):
    """The regressors' effect on one series, as format 2 holds it."""

    terms: tuple[Term, ...]
    coefficients: Floats
    centre: Floats  # (regressors,), as is the next
    spread: Floats
    period: int
    gaps: Floats | None
    lift: float | None
    offset: float = 0.0
    highest: float = np.inf  # in the past
    rate: float | None = None  # of a sparse series, on which a sum acts as a factor to keep zeros

    def columns(self, term: Term, timeline: Timeline) -> Floats:
        assert timeline.given is not None
        column = slice(term.regressor, term.regressor + 1)
        standard = (timeline.given[0, :, column] - self.centre[column]) / self.spread[column]
        driver = replace(term, regressor=0).driver(standard)
        columns = np.stack([driver, *(np.maximum(driver - knot, 0) for knot in term.knots)])
        if term.modulation == "rest day":
            assert self.gaps is not None
            assert timeline.wall is not None
            return columns * gap_at(self.gaps, timeline.wall)
        if term.modulation == "phase":
            harmonic = np.arange(1, min(3, (self.period - 1) // 2) + 1)[:, None]
            angle = 2 * np.pi * harmonic * np.arange(self.period) / self.period
            waves = np.concatenate([np.cos(angle), np.sin(angle)])[:, timeline.steps % self.period]
            return (columns[:, None] * waves).reshape(-1, len(driver))
        return columns

    def _sums(self, timeline: Timeline) -> dict[int, Floats]:
        sums: dict[int, Floats] = {}
        first = 0
        for term in self.terms:
            columns = self.columns(term, timeline)
            size = self.coefficients[first : (first := first + len(columns))] @ columns
            sums[term.regressor] = sums.get(term.regressor, 0.0) + size
        return sums

    def at(self, timeline: Timeline) -> Floats:
        size = sum(self._sums(timeline).values(), np.array(-self.offset))
        if self.rate is not None:
            return np.log(np.maximum(1 + size / self.rate, 0.1))
        if self.lift is None:
            return size
        return np.minimum(size, self.highest) + np.log1p(np.maximum(size - self.highest, 0))

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        """The offset and the bends belong to no regressor, and are shared equally."""
        sums = {k: size - np.median(size) for k, size in self._sums(timeline).items()}
        left = (self.at(timeline) - sum(sums.values())) / len(sums)
        return {regressor: size + left for regressor, size in sums.items()}
