"""The simple forecasters that the papers compare with, and the average of any forecasters."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.checks import real_number, whole_number
from ..errors import InputError
from ..models.method import Method
from ..models.panel import Future, Panel
from ..models.predictors import Cycle, Mixture, Predictor
from ..models.scaling import fit_rescaled
from .smoothing import fit_trend


class _Unseasonal(Method):
    @property
    def _uses_seasons(self) -> bool:
        return False

    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return 1, "a last value"


@dataclass(frozen=True)
class Naive(_Unseasonal):
    """Repeats the last value."""

    def _fit(self, panel: Panel) -> Predictor:
        return Cycle(panel.values[:, -1:], 1.0)


@dataclass(frozen=True)
class SeasonalNaive(Method):
    """Repeats the last period: by default the shortest season, or one step if there is none."""

    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            real_number(self.period, "period", 1)

    @property
    def _own_seasons(self) -> tuple[float, ...]:
        return () if self.period is None else (self.period,)

    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return math.ceil(self._period(seasons)), "one period"

    def _period(self, seasons: tuple[float, ...]) -> float:
        return float(self.period or min(seasons, default=1))

    def _fit(self, panel: Panel) -> Predictor:
        period = self._period(panel.seasons)
        size, values = math.ceil(period), panel.values
        if (unseen := size - panel.length) > 0:  # those phases lie between the last and the first
            share = panel.backend.to_device(np.arange(1, unseen + 1) / (unseen + 1))
            bridge = values[:, -1:] + share * (values[:, :1] - values[:, -1:])
            values = panel.backend.xp.concatenate([bridge, values], axis=1)
        last = Cycle(values[:, -size:], period)
        return Cycle(
            last.ahead(
                Future(np.arange(size, dtype=np.float64) + (size + 1 - period), panel.backend)
            ),
            period,
        )


@dataclass(frozen=True)
class MovingAverage(_Unseasonal):
    """Repeats the mean of the last `window` values."""

    window: int = 2

    def __post_init__(self) -> None:
        whole_number(self.window, "window")

    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return self.window, "its window"

    def _fit(self, panel: Panel) -> Predictor:
        return Cycle(panel.values[:, -self.window :].mean(axis=1, keepdims=True), 1.0)


@dataclass(frozen=True)
class ExponentialSmoothing(_Unseasonal):
    """Repeats the level `alpha * value + (1 - alpha) * level`, which starts at the first value."""

    alpha: float = 0.5

    def __post_init__(self) -> None:
        real_number(self.alpha, "alpha", 0, 1, above=True)

    def _fit(self, panel: Panel) -> Predictor:
        weights = (1.0 - self.alpha) ** np.arange(panel.length)[::-1]
        weights[1:] *= self.alpha
        return Cycle(panel.values @ panel.backend.to_device(weights[:, None]), 1.0)


@dataclass(frozen=True)
class DampedTrend(_Unseasonal):
    """Exponential smoothing with a damped trend, averaged over its constants."""

    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return 3, "a level and a slope"

    def _fit(self, panel: Panel) -> Predictor:
        return fit_rescaled(panel, False, lambda scaled: fit_trend(scaled.values))


def simpler_method(samples: int, seasons: tuple[float, ...]) -> Method:
    """For a series that is too short for the method asked for."""
    if seasons and samples > 1:
        return SeasonalNaive(min(seasons))
    return DampedTrend() if samples >= 3 else Naive()


@dataclass(frozen=True)
class Outside(Predictor):
    """Another library's forecaster, which is run when the horizon is known."""

    forecaster: Any
    history: Array

    def ahead(self, future: Future) -> Array:
        rows = [self._one(row.copy(), future.horizon) for row in to_host(self.history)]
        return future.backend.to_device(np.array(rows))

    def _one(self, y: Array, horizon: int) -> Array:
        forecaster = self.forecaster
        if callable(forecaster):
            answer = forecaster(y, horizon)
        else:
            forecaster = copy.deepcopy(forecaster)
            answer = (forecaster.fit(y) or forecaster).predict(horizon)
        values = np.asarray(answer["mean"] if isinstance(answer, dict) else answer, dtype=float)
        if values.shape != (horizon,):
            raise InputError(
                f"{self.forecaster!r} returned the shape {values.shape}; it must return {horizon} "
                "forecasts."
            )
        return values


@dataclass(frozen=True, init=False)
class Average(Method):
    """The weighted mean of forecasters.

    A member is one of our methods, a function `f(y, h)`, or an object with `fit(y)` and
    `predict(h)`, such as a statsforecast model.
    """

    members: tuple[Any, ...]
    weights: tuple[float, ...]

    def __init__(self, *listed: Any, members: Any = (), weights: Any = None) -> None:
        is_list = len(listed) == 1 and isinstance(listed[0], list | tuple)
        members = (*(listed[0] if is_list else listed), *members)
        for member in members:
            is_model = hasattr(member, "fit") and hasattr(member, "predict")
            if isinstance(member, type) or not (
                isinstance(member, Method) or callable(member) or is_model
            ):
                raise InputError(
                    f"{member!r} cannot be averaged; give a method such as Skeleton(), a function "
                    "f(y, h), or an object with fit(y) and predict(h)."
                )
        shares = [
            real_number(w, "a weight", 0)
            for w in ([1] * len(members) if weights is None else weights)
        ]
        if len(shares) != len(members) or sum(shares) == 0:
            raise InputError("Average needs members, and one weight for each, not all zero.")
        object.__setattr__(self, "members", members)
        object.__setattr__(self, "weights", tuple(share / sum(shares) for share in shares))

    @property
    def _methods(self) -> list[Method]:
        return [member for member in self.members if isinstance(member, Method)]

    @property
    def _uses_seasons(self) -> bool:
        return any(method._uses_seasons for method in self._methods)

    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return max((method._needs(seasons) for method in self._methods), default=(2, "a history"))

    def _fit(self, panel: Panel) -> Predictor:
        fitted = tuple(
            member._fit(panel) if isinstance(member, Method) else Outside(member, panel.values)
            for member in self.members
        )
        return Mixture(fitted, panel.backend.to_device(np.array([self.weights])))
