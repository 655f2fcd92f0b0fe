"""Our methods as models inside `StatsForecast`."""

import copy
from typing import Any

import numpy as np

from ..backend import Floats
from ..errors import InputError
from ..forecasting.forecasts import forecast, parse_method
from ..models.seasons import parse_seasons


class Schurcast:
    """`StatsForecast(models=[Schurcast("auto", season_length=24)], freq="h")`.

    Args:
        method, season_length, backend: As in `schurcast.forecast`.
        alias: The name of its column; by default "Schurcast" and the method's name.

    `Harmonic()` and `Auto()` take a frame's further columns as regressors.
    """

    prediction_intervals = None  # ours come from each method's own backtest

    def __init__(
        self,
        method: Any = "auto",
        season_length: Any = None,
        alias: str | None = None,
        backend: str = "auto",
    ) -> None:
        self.method, self.season_length, self.backend = (
            parse_method(method),
            parse_seasons(season_length),
            backend,
        )
        self.alias = alias or f"Schurcast{self.method.name}"
        self.uses_exog = self.method._takes_regressors
        self._data: tuple[Any, Any] | None = None

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> "Schurcast":
        return copy.copy(self)

    def fit(self, y: Any, X: Any = None) -> "Schurcast":
        """Only keeps the data: a fit costs less than carrying its result between processes."""
        self._data = np.array(y), None if X is None else np.array(X)
        return self

    def predict(self, h: int, X: Any = None, level: Any = None) -> dict[str, Floats]:
        if self._data is None:
            raise InputError("The model has no data yet; call fit first.")
        return self.forecast(self._data[0], h, self._data[1], X, level)

    def forecast(
        self,
        y: Any,
        h: int,
        X: Any = None,
        X_future: Any = None,
        level: Any = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        if fitted:
            raise InputError(
                "schurcast gives no in-sample fitted values; drop fitted=True, or use "
                "cross_validation."
            )
        regressors = {"given": X, "future": X_future} if self.uses_exog and X is not None else {}
        result = forecast(
            y,
            h,
            method=self.method,
            season_length=self.season_length,
            level=level,
            backend=self.backend,
            threads=1,
            **regressors,
        )
        lower = {f"lo-{level}": result.lower[level] for level in sorted(level or (), reverse=True)}
        return (
            {"mean": result.mean}
            | lower
            | {f"hi-{level}": result.upper[level] for level in sorted(level or ())}
        )

    forward = forecast
