"""Our methods as models inside `StatsForecast`."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from schurcast.errors import InputError
from schurcast.forecasting.forecast import forecast, parse_method
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.pipeline.seasons import parse_seasons
from schurcast.types import Array, BackendName, Floats, Seasons


class Schurcast:
    """`StatsForecast(models=[Schurcast("auto", season_length=24)], freq="h")`.

    Args:
        method: A `Method`, or its lower-case name.
        season_length: One season or several, in steps. By default they are found.
        alias: The name of its column; by default "Schurcast" and the method's name.
        backend: "cpu", "cuda", or "auto" to choose.

    `Harmonic()` and `Auto()` take a frame's further columns as regressors.
    """

    prediction_intervals = None  # ours come from each method's own backtest

    def __init__(
        self,
        method: Method | str = "auto",
        season_length: Seasons | None = None,
        alias: str | None = None,
        backend: BackendName = "auto",
    ) -> None:
        self.method, self.season_length, self.backend = (
            parse_method(method),
            parse_seasons(season_length),
            backend,
        )
        self.alias = alias or f"Schurcast{self.method.name}"
        self.uses_exog = self.method._takes_regressors
        self._data: tuple[Array, Array | None] | None = None

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> "Schurcast":
        return copy.copy(self)

    def fit(self, y: ArrayLike, X: ArrayLike | None = None) -> "Schurcast":
        """Only keeps the data: a fit costs less than carrying its result between processes."""
        self._data = np.array(y), None if X is None else np.array(X)
        return self

    def predict(
        self, h: int, X: ArrayLike | None = None, level: Sequence[float] | None = None
    ) -> dict[str, Floats]:
        if self._data is None:
            raise InputError("The model has no data yet; call fit first.")
        return self.forecast(self._data[0], h, self._data[1], X, level)

    def forecast(
        self,
        y: ArrayLike,
        h: int,
        X: ArrayLike | None = None,
        X_future: ArrayLike | None = None,
        level: Sequence[float] | None = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        if fitted:
            raise InputError(
                "schurcast gives no in-sample fitted values; drop fitted=True, or use "
                "cross_validation."
            )
        uses_regressors = self.uses_exog and X is not None
        result = forecast(
            y,
            h,
            method=self.method,
            season_length=self.season_length,
            level=level,
            backend=self.backend,
            threads=1,
            given=X if uses_regressors else None,
            future=X_future if uses_regressors else None,
        )
        lower = {f"lo-{level}": result.lower[level] for level in sorted(level or (), reverse=True)}
        return (
            {"mean": result.mean}
            | lower
            | {f"hi-{level}": result.upper[level] for level in sorted(level or ())}
        )

    forward = forecast
