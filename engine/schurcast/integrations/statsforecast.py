"""Our methods as models inside `StatsForecast`."""

import copy
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from schurcast.errors import InputError
from schurcast.forecasting.forecast import parse_method
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.inputs.source import SeriesSource
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.pipeline.model import Model, fit_model
from schurcast.types import BackendName, Bounds, Floats, Seasons


class ConformalIntervals(Protocol):
    """The class of that name in `statsforecast.utils`."""

    n_windows: int
    h: int
    method: str


class Schurcast:
    """`StatsForecast(models=[Schurcast("auto", season_length=24)], freq="h")`.

    Args:
        method: A `Method`, or its lower-case name.
        season_length: One season or several, in steps. By default they are found.
        alias: The name of its column; by default "Schurcast" and the method's name.
        backend: "cpu", "cuda", or "auto" to choose.
        prediction_intervals: statsforecast's `ConformalIntervals`, in place of our own intervals.
        bounds: The least and the greatest value that the series can take, with None for no limit.

    `Harmonic()` and `Auto()` take a frame's further columns as regressors.
    """

    def __init__(
        self,
        method: Method | str = "auto",
        season_length: Seasons | None = None,
        alias: str | None = None,
        backend: BackendName = "auto",
        prediction_intervals: ConformalIntervals | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self.method, self.backend = parse_method(method), backend
        options = SeriesOptions.parse(season_length, None, bounds)
        self.season_length, self.bounds = options.seasons, options.bounds
        self.alias = alias or f"Schurcast{self.method.name}"
        self.uses_exog = self.method._takes_regressors
        self.prediction_intervals = prediction_intervals
        self.model_: Model | None = None
        self._y, self._x = np.empty(0), self._regressors(None)

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> "Schurcast":
        return copy.copy(self)

    def fit(self, y: ArrayLike, X: ArrayLike | None = None) -> "Schurcast":
        """A series that is too short gets a simpler method; with a published form, an error."""
        self._y, self._x = np.array(y, float), self._regressors(X)
        options = SeriesOptions(self.season_length, None, self.bounds)
        strict = self.method._is_published
        self.model_ = fit_model(
            self.method, SeriesSource(self._y, None, self._x), options, self.backend, 1, strict
        )
        return self

    def predict(
        self, h: int, X: ArrayLike | None = None, level: Sequence[float] | None = None
    ) -> dict[str, Floats]:
        is_conformal = bool(level) and self.prediction_intervals is not None
        future = None if self._x is None else self._regressors(X)
        result = self._model().predict(h, None if is_conformal else level, future=future)
        lower, upper = result.lower, result.upper
        if level and is_conformal:
            lower, upper = self._conformal(result.mean, level)
        return _with_bands("mean", "", result.mean, lower, upper, level)

    def predict_in_sample(self, level: Sequence[float] | None = None) -> dict[str, Floats]:
        """One-step forecasts, with the quantiles of their absolute errors as intervals."""
        fitted = np.asarray(self._model().fitted)
        errors = np.abs(self._y - fitted)
        errors = errors[~np.isnan(errors)]
        half = {
            each: np.percentile(errors, each) if len(errors) else np.nan for each in level or ()
        }
        lower, upper = ({each: fitted + side * half[each] for each in half} for side in (-1, 1))
        return _with_bands("fitted", "fitted-", fitted, lower, upper, level)

    def forecast(
        self,
        y: ArrayLike,
        h: int,
        X: ArrayLike | None = None,
        X_future: ArrayLike | None = None,
        level: Sequence[float] | None = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        return self.new().fit(y, X)._answer(h, X_future, level, fitted)

    def forward(
        self,
        y: ArrayLike,
        h: int,
        X: ArrayLike | None = None,
        X_future: ArrayLike | None = None,
        level: Sequence[float] | None = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        """Goes on without a refit where `y` continues the fitted series. Otherwise fits anew."""
        y, x = np.array(y, float), self._regressors(X)
        if self.model_ is None or (shared := _overlap(self._y, y)) == 0:
            return self.forecast(y, h, X, X_future, level, fitted)
        later = self.new()
        later._y = np.append(self._y, y[shared:])
        if shared < len(y):
            given = None if x is None else x[shared:]
            later.model_ = self.model_.update(y[shared:], given=given)
            if given is not None and self._x is not None:
                later._x = np.concatenate([self._x, given])
        answer = later._answer(h, X_future, level, fitted)
        return {key: each[-len(y) :] if "fitted" in key else each for key, each in answer.items()}

    def _answer(
        self, h: int, future: ArrayLike | None, level: Sequence[float] | None, fitted: bool
    ) -> dict[str, Floats]:
        return self.predict(h, future, level) | (self.predict_in_sample(level) if fitted else {})

    def _model(self) -> Model:
        if self.model_ is None:
            raise InputError("The model has no data yet; call fit first.")
        return self.model_

    def _regressors(self, X: ArrayLike | None) -> Floats | None:
        return np.array(X, float) if self.uses_exog and X is not None else None

    def _conformal(
        self, mean: Floats, level: Sequence[float]
    ) -> tuple[dict[float, Floats], dict[float, Floats]]:
        """From the absolute errors of refits on the last windows, as statsforecast does it."""
        from statsforecast.models import _get_conformal_method

        settings, y, x = self.prediction_intervals, self._y, self._x
        assert settings is not None
        if (windows := min(settings.n_windows, (len(y) - 1) // settings.h)) < 2:
            raise InputError(
                f"Conformal intervals need {2 * settings.h + 1} samples, and the series has "
                f"{len(y)}. Lower their h, or drop prediction_intervals."
            )
        if len(mean) > settings.h:
            raise InputError(f"The conformal intervals cover {settings.h} steps; raise their h.")
        errors = []
        for origin in len(y) - settings.h * np.arange(windows, 0, -1):
            past, later = slice(origin), slice(origin, origin + len(mean))
            regressors = (None, None) if x is None else (x[past], x[later])
            errors.append(np.abs(self.forecast(y[past], len(mean), *regressors)["mean"] - y[later]))
        add_bands = _get_conformal_method(settings.method)
        bands = add_bands(fcst={"mean": mean}, cs=np.array(errors), level=sorted(level))
        return {v: bands[f"lo-{v}"] for v in level}, {v: bands[f"hi-{v}"] for v in level}


def _with_bands(
    name: str,
    prefix: str,
    centre: Floats,
    lower: dict[float, Floats],
    upper: dict[float, Floats],
    level: Sequence[float] | None,
) -> dict[str, Floats]:
    """In the order of statsforecast's columns."""
    levels = sorted(level or ())
    columns = {name: centre} | {f"{prefix}lo-{each}": lower[each] for each in reversed(levels)}
    return columns | {f"{prefix}hi-{each}": upper[each] for each in levels}


def _overlap(old: Floats, new: Floats) -> int:
    """The most samples that end `old` and begin `new`; 0 if they are under a quarter of `new`."""
    for count in range(min(len(old), len(new)), len(new) // 4, -1):
        if np.array_equal(old[-count:], new[:count], equal_nan=True):
            return count
    return 0
