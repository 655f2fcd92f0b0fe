"""The base class of the methods, and the three that stand in when a series is too short."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from schurcast import notes
from schurcast.backend.arrays import on_device_of_input
from schurcast.data.checks import real_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.inputs.source import RowMeaning, SeriesSource
from schurcast.forecasting.inputs.tables import Columns
from schurcast.forecasting.numerics.external import External
from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.numerics.predictors import LastCycle, Predictor
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.smoothing import fit_trend
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.model import Model, fit_model
from schurcast.types import (
    BackendName,
    Bounds,
    Covariates,
    Floats,
    Holidays,
    Seasons,
    SeriesCollection,
    Times,
)


class Method(MethodHooks):
    """The base class of every forecasting method: an object of settings, with `fit`.

    To write a method of your own, override `extrapolate`. It then works in `forecast`, `backtest`
    and `Average`, which find its seasons, fill gaps, continue dates and give it intervals.

    Example:
        ```python
        import numpy as np

        import schurcast as sc


        class SeasonalMedian(sc.Method):
            def min_samples(self, seasons):
                return 3 * round(max(seasons, default=1))

            def extrapolate(self, y, h, seasons):
                period = round(max(seasons, default=1))
                return np.resize(np.median(y[-3 * period :].reshape(3, period), axis=0), h)


        y = np.resize([5.0, 9.0, 7.0, 2.0], 40)
        print(sc.forecast(y, 4, method=SeasonalMedian(), level=95).to_frame())
        ```
    """

    @on_device_of_input
    def fit(
        self,
        y: SeriesCollection,
        *,
        t: Times | None = None,
        season_length: Seasons | None = None,
        given: Covariates | None = None,
        holidays: Holidays | None = None,
        bounds: Bounds | None = None,
        absent: Literal["missing", "zero"] | None = None,
        repeated: Literal["mean", "sum"] | None = None,
        id_col: str | None = None,
        time_col: str | None = None,
        value_col: str | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
    ) -> Model:
        """Fits one series, or each of several.

        Args:
            y: Values, with NaN for missing ones, or anything else that `forecast` takes.
            t: The times of series that bring none: numbers or dates, evenly spaced or not.
            season_length: One season or several, in steps. By default they are found.
            given: Regressors of shape (N, k), or a frame's columns, for `Harmonic` and `Auto`.
            holidays: A country's code, such as "US" or "AU-VIC", or dates. A code needs the
                `holidays` extra. The series needs dates, at most a day apart.
            bounds: The least and the greatest value that the series can take; None for no limit.
            absent: What a step without a row means: "missing", the default, or "zero".
            repeated: What is taken of several rows of one time: "mean", the default, or "sum".
            id_col: A frame's column of series names, as in `forecast`.
            time_col: A frame's column of times.
            value_col: A frame's column of values.
            backend: "cpu", "cuda", or "auto" to choose.
            threads: The number of CPU threads; by default all.

        Returns:
            The fitted model.

        Raises:
            InputError: If a series is too short or unsuitable, with what the method needs.
        """
        options = SeriesOptions.parse(season_length, holidays, bounds)
        source = SeriesSource(
            y, t, given, Columns(id_col, time_col, value_col), RowMeaning(absent, repeated)
        )
        return fit_model(self, source, options, backend, threads, not self._always_falls_back)

    def extrapolate(self, y: Floats, h: int, seasons: tuple[float, ...]) -> ArrayLike:
        """Continues one clean series.

        Args:
            y: Evenly spaced values without NaN, oldest first.
            h: The number of steps to forecast.
            seasons: The season lengths in steps, ascending; empty if there are none.

        Returns:
            The `h` forecasts.
        """
        if type(self)._fit is Method._fit:
            raise InputError(f"{self.name} has no forecast; give it extrapolate(y, h, seasons).")
        return self.fit(y, season_length=seasons or 1).predict(h).mean

    def min_samples(self, seasons: tuple[float, ...]) -> int:
        """The shortest series that the method can take. `forecast` uses a simpler one below that.

        Args:
            seasons: The season lengths in steps, ascending; empty if there are none.

        Returns:
            A number of samples.
        """
        is_built_in = type(self)._min_samples is not Method._min_samples
        return self._min_samples(seasons)[0] if is_built_in else 1

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return self.min_samples(seasons), "its min_samples"

    def _fit(self, panel: Panel) -> Predictor:
        return External(partial(self.extrapolate, seasons=panel.seasons), panel.values, self.name)

    def _simpler(self, samples: int, seasons: tuple[float, ...]) -> "Method":
        if seasons and samples > 1:
            return SeasonalNaive(min(seasons))
        return DampedTrend() if samples >= 3 else Naive()

    def _warn_if_set(self, *names: str, because: str) -> None:
        """Warns of those among these settings that differ from their defaults."""
        assert dataclasses.is_dataclass(self)
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        if changed := [name for name in names if getattr(self, name) != defaults[name]]:
            notes.warn(f"{self.name} ignores {', '.join(changed)}: {because}.")


class Unseasonal(Method):
    @property
    def _uses_seasons(self) -> bool:
        return False

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return 1, "a last value"


@saved("Naive")
@dataclass(frozen=True)
class Naive(Unseasonal):
    """Repeats the last value."""

    @property
    def _takes_uneven_times(self) -> bool:
        return True

    def _fit(self, panel: Panel) -> Predictor:
        return LastCycle(panel.values[:, -1:], 1.0)


@saved("SeasonalNaive")
@dataclass(frozen=True)
class SeasonalNaive(Method):
    """Repeats the last period.

    Args:
        period: In steps. By default the shortest season, or one step if there is none.
    """

    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            real_number(self.period, "period", 1)

    @property
    def _own_seasons(self) -> tuple[float, ...]:
        return () if self.period is None else (self.period,)

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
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
        return LastCycle(values[:, -size:], period)


@saved("DampedTrend")
@dataclass(frozen=True)
class DampedTrend(Unseasonal):
    """Exponential smoothing with a damped trend, averaged over its constants."""

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return 3, "a level and a slope"

    def _fit(self, panel: Panel) -> Predictor:
        return fit_rescaled(panel, False, lambda scaled: fit_trend(scaled.values))
