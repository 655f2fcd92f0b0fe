"""The automatic combination of the methods.

The constants were tuned on the last points of the training parts of M4 Hourly, M3, M1 and Tourism.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from schurcast.data.saved import saved
from schurcast.forecasting.methods.base import Method, Naive, SeasonalNaive
from schurcast.forecasting.methods.harmonic.method import (
    Harmonic,
    seasonal_frequencies,
    useful_history,
)
from schurcast.forecasting.methods.harmonic.regression import regress
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import (
    Cycle,
    Mixture,
    Predictor,
    Sum,
    WithDetails,
    read_cycle,
)
from schurcast.forecasting.numerics.scaling import bounded
from schurcast.types import Array

# Each member's weight before the backtest: without a season, and for a short and a long series.
_PRIORS = {
    "periodic": (0.75, 0.7, 0.3),
    "periodic_additive": (0.7, 1.3, 0.0),
    "periodic_sums": (0.0, 1.2, 0.6),
    "periodic_long": (0.0, 0.3, 1.0),
    "harmonic_integrated": (1.5, 2.3, 2.0),
    "harmonic_stationary": (0.3, 0.9, 1.2),
    "nullspace": (0.3, 0.4, 2.0),
    "nullspace_short": (0.0, 0.0, 1.0),
    "nullspace_seasonal": (0.0, 0.7, 1.2),
    "nullspace_changes": (0.7, 0.7, 0.0),
    "mean_cycle": (0.0, 0.0, 2.0),
    "naive": (0.5, 0.0, 0.7),
}
_SHORT, _LONG = 130, 500  # samples
_SHARPNESS = (0.3, 3.0)  # weights fall as the backtest's error to this power
_ORIGIN_WEIGHTS = (1.0, 0.7)
_MEDIAN_SHARE = 0.4
_MAX_CYCLES = 52


@saved("Auto")
@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Combines Periodic, Harmonic and NullSpace in several forms. Its model reports `weights`.

    Args:
        backtest: Whether the weights follow each member's errors at the end of the series.
    """

    backtest: bool = True

    _always_falls_back: ClassVar[bool] = True

    @property
    def _takes_regressors(self) -> bool:
        return True

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return Periodic()._min_samples(seasons) if seasons else (3, "a level and a slope")

    def _for_calibration(self, length: int) -> Method:
        """A short series' weights stay near their priors, which take a third of the time."""
        return self if length > _SHORT else replace(self, backtest=False)

    def _fit(self, panel: Panel) -> Predictor:
        xp, series = panel.backend.xp, len(panel.values)
        if panel.uneven_time is not None:
            name, alone = (
                ("harmonic_stationary", Harmonic()) if panel.length >= 8 else ("naive", Naive())
            )
            return WithDetails(alone._fit(panel), {"weights": {name: np.ones(series)}})
        long_share = min(max(math.log(panel.length / _SHORT) / math.log(_LONG / _SHORT), 0.0), 1.0)
        members, priors = {}, []
        for name, member in _members(panel).items():
            plain, short, long = _PRIORS[name]
            prior = short + long_share * (long - short) if panel.seasons else plain
            if name == "mean_cycle" and not self.backtest:
                continue  # far off on a trend, which only a backtest would show
            if prior > 0 and member._min_samples(panel.seasons)[0] <= panel.length:
                members[name] = member if panel.given is None else _with_regressors(member)
                priors.append(prior)
        weights = xp.asarray(np.tile(priors, (series, 1)))
        if (
            self.backtest
            and (errors := _backtest_errors(panel, list(members.values()))) is not None
        ):
            sharpness = _SHARPNESS[0] + long_share * (_SHARPNESS[1] - _SHARPNESS[0])
            ratio = errors / errors.min(axis=1, keepdims=True)
            # An error several times the best one's is no matter of luck, even in a short series.
            weights = weights * ratio**-sharpness / (1 + (ratio / 4) ** 4)
        weights = weights / weights.sum(axis=1, keepdims=True)
        mixture = Mixture(
            tuple(member._fit(panel) for member in members.values()), weights, _MEDIAN_SHARE
        )
        return WithDetails(
            mixture, {"weights": {name: weights[:, k] for k, name in enumerate(members)}}
        )


def _members(panel: Panel) -> dict[str, Method]:
    shortest = min(panel.seasons, default=1)
    longest = max((s for s in panel.seasons if 3 * s <= panel.length), default=shortest)
    whole = next((s for s in panel.seasons if s % 1 == 0), round(shortest))
    return {
        "periodic": Periodic(shortest),
        "periodic_additive": Periodic(shortest, logarithm=False),
        "periodic_sums": Periodic(shortest, level="sums"),
        "periodic_long": Periodic(longest, level="sums"),
        "harmonic_integrated": Harmonic(max_components=0, logarithm=True, residual="integrated"),
        "harmonic_stationary": Harmonic(max_components=0, logarithm=True, residual="stationary"),
        "nullspace": NullSpace(),
        "nullspace_short": NullSpace(
            rows=max(3, min(3 * round(shortest) + 2, panel.length // 4, 150))
        ),
        "nullspace_seasonal": NullSpace(lag=int(whole)),
        "nullspace_changes": NullSpace(lag=1),
        "mean_cycle": _MeanCycle(longest),
        "naive": SeasonalNaive(longest),
    }


def _backtest_errors(panel: Panel, members: list[Method]) -> Array | None:
    """The mean relative errors, (series, members), if every member can be fitted earlier."""
    xp = panel.backend.xp
    horizon = max(1, min(max(2 * math.ceil(min(panel.seasons, default=6)), 4), panel.length // 6))
    fewest = max(member._min_samples(panel.seasons)[0] for member in members)
    errors = None
    for back, weight in enumerate(_ORIGIN_WEIGHTS, start=1):
        if (origin := panel.length - back * horizon) >= fewest:
            past, future, actual = panel.split(origin, horizon)
            forecasts = xp.stack([member._fit(past).predict(future) for member in members], axis=1)
            size = abs(actual) + 0.2 * abs(panel.values[:, -4 * horizon :]).mean(
                axis=1, keepdims=True
            )
            misses = abs(forecasts - actual[:, None]) / (abs(forecasts) + size[:, None] + 1e-300)
            errors = weight * misses.mean(axis=2) + (1e-9 if errors is None else errors)
    return errors


@dataclass(frozen=True)
class _MeanCycle(Method):
    """The mean at each phase, which is all that far steps of a steady series have in common."""

    period: float

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return math.ceil(self.period), "one period"

    def _fit(self, panel: Panel) -> Predictor:
        cycles = min(int(panel.length / self.period), _MAX_CYCLES)
        back = self.period * np.arange(1, cycles + 1)[:, None]
        position = np.minimum(
            panel.length + np.arange(math.ceil(self.period)) - back, panel.length - 1
        )
        values = read_cycle(panel.values, panel.length, position.ravel())
        return Cycle(values.reshape(len(values), cycles, -1).mean(axis=1), float(self.period))


def _with_regressors(member: Method) -> Method:
    return replace(member, logarithm=None) if isinstance(member, Harmonic) else _Adjusted(member)


@dataclass(frozen=True)
class _Adjusted(Method):
    """A method on the series less the regressors' effect, as Harmonic measures it."""

    inner: Method

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return self.inner._min_samples(seasons)

    def _fit(self, panel: Panel) -> Predictor:
        recent = useful_history(panel)
        effect = regress(recent, seasonal_frequencies(recent)).parts[-1]
        values = panel.values - effect.predict(Horizon(panel.time, panel.backend, panel.given))
        return bounded(
            panel, Sum((effect, self.inner._fit(replace(panel, values=values, given=None))))
        )
