"""The result of `forecast` and of `Model.predict`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.backend import Backend, available_memory, to_host
from schurcast.data.calendar import Calendar
from schurcast.data.checks import as_list, real_number, whole_number
from schurcast.data.series import Columns, Series
from schurcast.errors import FailedSeriesWarning, InputError, TooLargeError
from schurcast.forecasting.pipeline.fitting import Fitted
from schurcast.plotting.forecasts import Chart, ForecastPath, plot_forecasts
from schurcast.types import Array, Booleans, FilePath, Floats, Integers, Levels, Objects

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_HORIZON = 1_000_000
_SERIES_KEPT_TO_PLOT = 12


def parse_horizon(h: int) -> int:
    if (horizon := whole_number(h, "The horizon h")) > MAX_HORIZON:
        raise TooLargeError(
            f"The horizon is {horizon:,} steps, and the limit is {MAX_HORIZON:,}. Shorten it, or "
            "resample the series to longer steps."
        )
    return horizon


def parse_levels(level: Levels | None) -> tuple[float, ...]:
    listed = as_list(level)
    levels = {real_number(value, "level") for value in listed}
    if bad := [value for value in levels if not 1 <= value < 100]:
        raise InputError(f"level is {bad[0]:g}; give a percentage from 1 to below 100, such as 95.")
    return tuple(int(value) if value % 1 == 0 else value for value in sorted(levels))


def check_result_fits(series: int, horizon: int, levels: Sequence[float]) -> None:
    if (size := 24 * series * horizon * (1 + 2 * len(levels))) > available_memory():
        raise TooLargeError(
            f"{series:,} forecasts of {horizon:,} steps need {size / 1e9:,.1f} GB, more than this "
            "machine has. Shorten the horizon, or forecast the series in parts."
        )


class ForecastBatch(NamedTuple):
    """The forecasts of a run of series, on the host."""

    values: Floats  # (1 + 2 levels, series, horizon): the mean, then each lower and upper bound
    status: list[str]
    seasons: list[tuple[float, ...]]
    notes: list[tuple[str, ...]]
    weights: dict[str, Floats]
    backend: str

    def take(self, rows: Integers) -> ForecastBatch:
        status, seasons = ([items[row] for row in rows] for items in (self.status, self.seasons))
        weights = {name: shares[rows] for name, shares in self.weights.items()}
        notes = [self.notes[row] for row in rows]
        return ForecastBatch(self.values[:, rows], status, seasons, notes, weights, self.backend)

    @classmethod
    def join(cls, parts: Sequence[ForecastBatch]) -> ForecastBatch:
        names = dict.fromkeys(name for part in parts for name in part.weights)
        return cls(
            np.concatenate([part.values for part in parts], axis=1),
            [status for part in parts for status in part.status],
            [seasons for part in parts for seasons in part.seasons],
            [notes for part in parts for notes in part.notes],
            {
                n: np.concatenate([p.weights.get(n, np.zeros(len(p.status))) for p in parts])
                for n in names
            },
            parts[-1].backend,
        )


def forecast_batch(
    batch: Sequence[Series],
    fitted: Fitted,
    horizon: int,
    levels: Sequence[float],
    backend: Backend,
    raises: bool,
) -> ForecastBatch:
    values = np.full((1 + 2 * len(levels), len(batch), horizon), np.nan)
    forecasts = ForecastBatch(
        values, list(fitted.status), [()] * len(batch), [()] * len(batch), {}, backend.name
    )
    for group in fitted.groups:
        rows, notes = list(group.rows), group.notes()
        try:
            values[:, rows], notes = group.predict(
                [batch[r] for r in rows], horizon, levels, backend
            )
        except InputError as error:
            if raises:
                raise
            for row in rows:
                forecasts.status[row] = str(error)
        for row, seasons, own in zip(rows, group.reported_seasons(), notes, strict=True):
            forecasts.seasons[row], forecasts.notes[row] = seasons, own
        for name, shares in group.weights().items():
            forecasts.weights.setdefault(name, np.zeros(len(batch)))[rows] = shares
    return forecasts


def warn_of_failures(
    ids: Sequence[Hashable], status: Sequence[str], failed: Booleans, verb: str
) -> None:
    if len(rows := np.flatnonzero(failed)):
        warning = FailedSeriesWarning(len(rows), len(ids), verb, ids[rows[0]], status[rows[0]])
        warnings.warn(warning, stacklevel=4)


def forecast_path(
    mean: Array, lower: dict[float, Array], upper: dict[float, Array], row: int, steps: Floats
) -> ForecastPath:
    """One row of forecasts whose last axis is the horizon."""

    def own(values: Array) -> Floats:
        return to_host(values.reshape(-1, len(steps))[row])

    bands = {level: (own(lower[level]), own(upper[level])) for level in lower}
    return ForecastPath(steps, own(mean), bands)


def chart(series: Series, samples: int, paths: list[ForecastPath]) -> Chart:
    """The last `samples` of a series, to be drawn with its forecasts."""

    def stamps(steps: Floats) -> Array:
        index = series.calendar.stamps(steps.astype(np.int64) if (steps % 1 == 0).all() else steps)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        return (index.tz_localize(None) if hasattr(index, "tz") else index).to_numpy()

    history = series.steps()[-samples:], series.values[-samples:]
    return Chart(str(series.name), *history, stamps, paths if series.failure is None else [])


def joined_stamps(stamps: list[pd.Index]) -> pd.Index:
    return stamps[0].append(stamps[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `forecast` and of `Model.predict`.

    Arrays have the shape (h,) for one series, and (series, h) for several. For several series,
    `status`, `season_length`, `notes` and each weight have one entry for each of `ids`.

    Attributes:
        mean: The point forecasts.
        lower: The lower bounds, by level: `lower[95]`.
        upper: The upper bounds, by level.
        status: "ok", the simpler method that stood in, or the reason why a row is NaN.
        season_length: The seasons that were used, in steps.
        notes: What was set aside or taken into account, and why, as sentences.
        weights: Each member's share of an `Auto` forecast.
        ids: The names of the series.
        method: The method's name.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
    """

    mean: Array
    lower: dict[float, Array]
    upper: dict[float, Array]
    status: str | Objects
    season_length: tuple[float, ...] | list[tuple[float, ...]]
    weights: dict[str, float | Floats]
    ids: list[Hashable]
    method: str
    backend: str
    notes: tuple[str, ...] | list[tuple[str, ...]] = field(default=(), kw_only=True)
    _calendars: list[Calendar] = field(kw_only=True)
    _history: list[Series] = field(kw_only=True)
    _columns: Columns = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"Forecast({len(self.ids):,} series, {self.mean.shape[-1]:,} steps, "
            f"method={self.method!r}, backend={self.backend!r})"
        )

    def to_frame(self) -> pd.DataFrame:
        """Puts the forecasts in a long frame. Series that failed have no rows.

        Returns:
            The columns `unique_id`, `ds` and `forecast`, then `lower_95`, `upper_95` and so on.
        """
        import pandas as pd

        columns = {"forecast": self.mean}
        for level in self.lower:
            columns |= {f"lower_{level}": self.lower[level], f"upper_{level}": self.upper[level]}
        columns = {name: np.atleast_2d(to_host(values)) for name, values in columns.items()}
        rows = np.flatnonzero(~np.isnan(columns["forecast"][:, 0]))
        steps = np.arange(1, self.mean.shape[-1] + 1)
        calendars = [self._calendars[row] for row in rows]
        stamps = {calendar: calendar.stamps(steps) for calendar in set(calendars)}
        head = {
            self._columns.id or "unique_id": pd.Index(self.ids, tupleize_cols=False)[rows].repeat(
                len(steps)
            ),
            self._columns.time or "ds": joined_stamps(
                [stamps[c] for c in calendars] or [pd.Index([])]
            ),
        }
        return pd.DataFrame(head | {name: values[rows].ravel() for name, values in columns.items()})

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws the history, forecast and intervals of the first 12 series.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        steps, charts = np.arange(1.0, self.mean.shape[-1] + 1), []
        for row, series in enumerate(self._history):
            forecast = forecast_path(self.mean, self.lower, self.upper, row, steps)
            charts.append(chart(series, max(6 * len(steps), 150), [forecast]))
        return plot_forecasts(charts, len(self.ids), self.method, path, title)


class SeriesIndex:
    """What is kept of each series after its values have been used."""

    def __init__(self) -> None:
        self.ids: list[Hashable] = []
        self.calendars: list[Calendar] = []
        self.history: list[Series] = []

    def add(self, series: Series) -> Series:
        self.ids.append(series.name)
        self.calendars.append(series.calendar)
        if len(self.history) < _SERIES_KEPT_TO_PLOT:
            self.history.append(series)
        return series


def make_forecast(
    forecasts: ForecastBatch,
    series_index: SeriesIndex,
    levels: Sequence[float],
    method: str,
    is_single: bool,
    xp: ModuleType,
    columns: Columns,
) -> Forecast:
    warn_of_failures(
        series_index.ids, forecasts.status, np.isnan(forecasts.values[0, :, 0]), "forecast"
    )
    row: int | slice = 0 if is_single else slice(None)
    mean, *limits = xp.asarray(forecasts.values[:, row])
    return Forecast(
        mean,
        dict(zip(levels, limits[::2], strict=True)),
        dict(zip(levels, limits[1::2], strict=True)),
        np.array(forecasts.status, dtype=object)[row],
        forecasts.seasons[row],
        {
            name: shares[row].item() if is_single else shares
            for name, shares in forecasts.weights.items()
        },
        series_index.ids,
        method,
        forecasts.backend,
        notes=forecasts.notes[row],
        _calendars=series_index.calendars,
        _history=series_index.history,
        _columns=columns,
    )
