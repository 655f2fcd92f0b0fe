"""The result of `forecast` and of `Model.predict`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from schurcast.backend import to_host
from schurcast.data.series import Block, BlockIndex, Series, alike_rows
from schurcast.errors import InputError
from schurcast.forecasting.inputs.tables import Columns
from schurcast.forecasting.pipeline.answers import Answers, Limits, warn_of_failures
from schurcast.plotting.forecasts import Chart, ForecastPath, plot_components, plot_forecasts
from schurcast.types import Array, FilePath, Floats, Integers, Objects

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SERIES_KEPT_TO_PLOT = 12


class SeriesIndex:
    """What a result keeps of its series: their names and calendars, and the first few to plot."""

    def __init__(self, ids: list[Hashable], blocks: Sequence[Block], columns: Columns) -> None:
        self.ids = ids
        self.id_col = columns.id or "unique_id"
        self.time_col = columns.time or "ds"
        self.value_col = columns.value or "y"
        self.calendars = [block.calendar for block in blocks]
        self.calendar_of = np.empty(len(ids), np.int64)
        for number, block in enumerate(blocks):
            self.calendar_of[block.rows] = number
        index = BlockIndex(blocks)
        self.history = [
            index.take([row]).series(0, name) for row, name in enumerate(ids[:_SERIES_KEPT_TO_PLOT])
        ]

    def names(self, rows: Integers, repeats: int) -> pd.Index:
        import pandas as pd

        return pd.Index(self.ids, tupleize_cols=False)[rows].repeat(repeats)

    def stamps(self, rows: Integers, steps: Array) -> pd.Index:
        """Series by series, at steps of the shape (steps,) or (rows, steps)."""
        import pandas as pd

        if len(rows) == 0:
            return pd.Index([])
        steps = np.broadcast_to(steps, (len(rows), steps.shape[-1]))
        parts: list[pd.Index] = []
        numbers: dict[Hashable, int] = {}
        part_of = np.empty(len(rows), np.int64)
        for alike in alike_rows(self.calendar_of[rows]):  # the series of a block share their steps
            shared = steps[alike[0]]
            calendar = self.calendars[self.calendar_of[rows[alike[0]]]]
            part_of[alike] = number = numbers.setdefault((calendar, shared.tobytes()), len(parts))
            if number == len(parts):
                parts.append(calendar.stamps(shared if (shared % 1).any() else shared.astype(int)))
        count = steps.shape[1]
        return parts[0].append(parts[1:])[(count * part_of[:, None] + np.arange(count)).ravel()]


def forecast_path(mean: Array, limits: Limits, row: int, steps: Floats) -> ForecastPath:
    """One row of forecasts whose last axis is the horizon."""

    def of_row(values: Array) -> Floats:
        return to_host(values.reshape(-1, len(steps))[row])

    bands = {
        level: (of_row(limits.lower[level]), of_row(limits.upper[level])) for level in limits.lower
    }
    quantiles = {share: of_row(values) for share, values in limits.quantile.items()}
    return ForecastPath(steps, of_row(mean), bands, quantiles)


def _drawable(stamps: pd.Index) -> Array:
    stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
    return (stamps.tz_localize(None) if hasattr(stamps, "tz") else stamps).to_numpy()


def chart(series: Series, samples: int, paths: list[ForecastPath]) -> Chart:
    """The last `samples` of a series, to be drawn with its forecasts."""

    def stamps(steps: Floats) -> Array:
        return _drawable(
            series.calendar.stamps(steps if (steps % 1).any() else steps.astype(np.int64))
        )

    history = series.steps()[-samples:], series.values[-samples:]
    return Chart(str(series.name), *history, stamps, paths if series.failure is None else [])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `forecast` and of `Model.predict`.

    Arrays have the shape (h,) for one series, and (series, h) for several. For several series,
    `status`, `season_length`, `notes` and each weight have one entry for each of `ids`.

    Attributes:
        mean: The point forecasts.
        lower: The lower bounds, by level: `lower[95]`.
        upper: The upper bounds, by level.
        quantile: The quantiles that were asked for: `quantile[0.9]`.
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
    quantile: dict[float, Array] = field(default_factory=dict, kw_only=True)
    _components: dict[str, Floats] = field(kw_only=True)
    _index: SeriesIndex = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"Forecast({len(self.ids):,} series, {self.mean.shape[-1]:,} steps, "
            f"method={self.method!r}, backend={self.backend!r})"
        )

    def to_frame(self) -> pd.DataFrame:
        """Puts the forecasts in a long frame. Series that failed have no rows.

        Returns:
            The columns `unique_id`, `ds` and `forecast`, then `lower_95`, `upper_95`,
            `quantile_0.9` and so on.
        """
        return self._long({"forecast": self.mean} | self._limits.columns())

    def components(self) -> pd.DataFrame:
        """Splits each forecast into parts that add up to `mean`.

        A regressor's part is measured from its median effect in the past. The seasons and the level
        are left in the rest.

        Returns:
            The columns `unique_id` and `ds`; one for each regressor; those of `holidays`,
            `calendar_days`, `yearly_cycle`, `other_years` and `cycles` that act; and `rest`.

        Example:
            ```python
            import numpy as np

            import schurcast as sc

            offer = np.random.default_rng(0).random(103) < 0.3
            sales = np.resize([50.0, 60, 70, 40], 100) + 30 * offer[:100]
            print(sc.forecast(sales, 3, given=offer[:100], future=offer[100:]).components())
            ```
        """
        return self._long(self._parts)

    @property
    def _parts(self) -> dict[str, Floats]:
        rest = np.atleast_2d(to_host(self.mean)) - sum(self._components.values())
        taken = self._index.id_col, self._index.time_col, "rest"
        parts = {
            name + "_effect" * (name in taken): part for name, part in self._components.items()
        }
        return parts | {"rest": rest}

    @property
    def _limits(self) -> Limits:
        return Limits(self.lower, self.upper, self.quantile)

    def _long(self, columns: dict[str, Array]) -> pd.DataFrame:
        import pandas as pd

        horizon, index = self.mean.shape[-1], self._index
        rows = np.flatnonzero(~np.isnan(np.atleast_2d(to_host(self.mean))[:, 0]))
        head = {
            index.id_col: index.names(rows, horizon),
            index.time_col: index.stamps(rows, np.arange(1, horizon + 1)),
        }
        flat = {
            name: np.atleast_2d(to_host(values))[rows].ravel() for name, values in columns.items()
        }
        return pd.DataFrame(head | flat, copy=False)

    def plot_components(
        self, path: FilePath | None = None, *, series: Hashable = None, title: str | None = None
    ) -> Figure:
        """Draws one series' forecast, and below it each of its `components`.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            series: One of `ids`; by default the first that has a forecast.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        mean = np.atleast_2d(to_host(self.mean))
        if series is not None and series not in self.ids:
            raise InputError(
                f"There is no series {series!r}; give one of ids, such as {self.ids[0]!r}."
            )
        row = int(np.isnan(mean[:, 0]).argmin()) if series is None else self.ids.index(series)
        stamps = self._index.stamps(np.array([row]), np.arange(1, mean.shape[1] + 1))
        parts = {name: part[row] for name, part in self._parts.items()}
        name = str(self.ids[row]) if len(self.ids) > 1 else None
        return plot_components(
            _drawable(stamps), mean[row], parts, path, ": ".join(filter(None, (title, name)))
        )

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws the history, forecast and intervals of the first 12 series.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        steps, charts = np.arange(1.0, self.mean.shape[-1] + 1), []
        for row, series in enumerate(self._index.history):
            forecast = forecast_path(self.mean, self._limits, row, steps)
            charts.append(chart(series, max(6 * len(steps), 150), [forecast]))
        return plot_forecasts(charts, len(self.ids), self.method, path, title)


def make_forecast(
    answers: Answers, index: SeriesIndex, method: str, is_single: bool, xp: ModuleType
) -> Forecast:
    warn_of_failures(index.ids, answers.status, np.isnan(answers.values[0, :, 0]), "forecast")
    row: int | slice = 0 if is_single else slice(None)
    mean, *others = xp.asarray(answers.values[:, row])
    limits = Limits.of(others, answers.question)
    return Forecast(
        mean=mean,
        lower=limits.lower,
        upper=limits.upper,
        quantile=limits.quantile,
        status=answers.status[row],
        season_length=answers.seasons.tolist()[row],
        weights={name: w[0].item() if is_single else w for name, w in answers.weights.items()},
        ids=index.ids,
        method=method,
        backend=answers.backend,
        notes=answers.notes.tolist()[row],
        _components=answers.components,
        _index=index,
    )
