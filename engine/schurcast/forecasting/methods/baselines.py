"""The simple forecasters that the papers compare with, and the average of any forecasters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from schurcast.data.checks import real_number, whole_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method, Unseasonal
from schurcast.forecasting.numerics.external import External, Forecaster
from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.numerics.predictors import Level, Mixture, Predictor


@saved("MovingAverage")
@dataclass(frozen=True)
class MovingAverage(Unseasonal):
    """Repeats the mean of the last few values.

    Args:
        window: How many values are averaged.
    """

    window: int = 2

    def __post_init__(self) -> None:
        whole_number(self.window, "window")

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return self.window, "its window"

    def _fit(self, panel: Panel) -> Predictor:
        weights = panel.backend.xp.full(self.window, 1 / self.window)
        return Level(weights, panel.values[:, -self.window :])


@saved("ExponentialSmoothing")
@dataclass(frozen=True)
class ExponentialSmoothing(Unseasonal):
    """Repeats the level `alpha * value + (1 - alpha) * level`, which starts at the first value.

    Args:
        alpha: The weight of each new value, above 0 and at most 1.
    """

    alpha: float = 0.5

    def __post_init__(self) -> None:
        real_number(self.alpha, "alpha", 0, 1, above=True)

    def _fit(self, panel: Panel) -> Predictor:
        weights = (1.0 - self.alpha) ** np.arange(panel.length)[::-1]
        weights[1:] *= self.alpha
        weights = weights[weights > 1e-18 * self.alpha]
        return Level(panel.backend.to_device(weights), panel.values[:, -len(weights) :])


@saved("Average")
@dataclass(frozen=True, init=False)
class Average(Method):
    """The weighted mean of several forecasters.

    Args:
        *listed: The members. Each is a `Method`, a function `f(y, h)`, or an object with `fit(y)`
            and `predict(h)`, such as a statsforecast model.
        members: The members, as a list.
        weights: One weight per member; by default equal.

    Example:
        ```python
        import schurcast as sc

        method = sc.Average(sc.Periodic(), sc.Harmonic(), weights=[2, 1])
        print(sc.forecast(sc.read("examples/airline.csv"), 12, method=method).mean)
        ```
    """

    members: tuple[Method | Forecaster, ...]
    weights: tuple[float, ...]

    def __init__(
        self,
        *listed: Method | Forecaster | Sequence[Method | Forecaster],
        members: Sequence[Method | Forecaster] = (),
        weights: Sequence[float] | None = None,
    ) -> None:
        groups = (item if isinstance(item, Sequence) else [item] for item in listed)
        members = (*(member for group in groups for member in group), *members)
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

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return max(
            (method._min_samples(seasons) for method in self._methods), default=(2, "a history")
        )

    def _fit(self, panel: Panel) -> Predictor:
        fitted = tuple(
            member._fit(panel)
            if isinstance(member, Method)
            else External(member, panel.values, repr(member))
            for member in self.members
        )
        return Mixture(fitted, panel.backend.to_device(np.array([self.weights])))
