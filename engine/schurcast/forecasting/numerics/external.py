"""Forecasters that are not ours: a function, or another library's model."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import to_host
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.types import Array, Floats


class Estimator(Protocol):
    """A model of statsforecast, or anything else with these two methods."""

    def fit(self, y: Floats, /) -> "Estimator | None": ...

    def predict(self, h: int, /) -> ArrayLike | dict[str, ArrayLike]: ...


Forecaster: TypeAlias = Callable[[Floats, int], ArrayLike] | Estimator


@dataclass(frozen=True)
class External(Predictor):
    """The forecaster is run when the horizon is known."""

    forecaster: Forecaster
    history: Array
    label: str

    def predict(self, future: Horizon) -> Array:
        rows = [self._one(row.copy(), future.horizon) for row in to_host(self.history)]
        return future.backend.to_device(np.array(rows))

    def _one(self, y: Array, horizon: int) -> Array:
        forecaster = self.forecaster
        result: ArrayLike | dict[str, ArrayLike]
        if callable(forecaster):
            result = forecaster(y, horizon)
        else:
            forecaster = copy.deepcopy(forecaster)
            result = (forecaster.fit(y) or forecaster).predict(horizon)
        values = np.asarray(result["mean"] if isinstance(result, dict) else result, dtype=float)
        if values.shape != (horizon,):
            raise InputError(
                f"{self.label} returned the shape {values.shape}; it must return {horizon} "
                "forecasts."
            )
        return values
