"""The result of `forecast` and of `Model.predict`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, Floats, available_memory, to_host
from ..data.checks import real_number, whole_number
from ..data.series import Columns, Series
from ..errors import InputError, SchurcastWarning, TooLargeError
from .groups import Fitted

if TYPE_CHECKING:
    import pandas as pd

MAX_HORIZON = 1_000_000
_SERIES_KEPT_TO_PLOT = 12


def parse_horizon(h: Any) -> int:
    if (horizon := whole_number(h, "The horizon h")) > MAX_HORIZON:
        raise TooLargeError(
            f"The horizon is {horizon:,} steps, and the limit is {MAX_HORIZON:,}. Shorten it, or "
            "resample the series to longer steps."
        )
    return horizon


def parse_levels(level: Any) -> tuple[float, ...]:
    listed = [] if level is None else level if np.ndim(level) else [level]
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


class Answers(NamedTuple):
    """The forecasts of a run of series, on the host."""

    values: Floats  # (1 + 2 levels, series, horizon): the mean, then each lower and upper bound
    status: list[str]
    seasons: list[tuple[float, ...]]
    weights: dict[str, Floats]
    backend: str

    def take(self, rows: Any) -> "Answers":
        status, seasons = ([items[row] for row in rows] for items in (self.status, self.seasons))
        weights = {name: shares[rows] for name, shares in self.weights.items()}
        return Answers(self.values[:, rows], status, seasons, weights, self.backend)

    @classmethod
    def join(cls, parts: Sequence["Answers"]) -> "Answers":
        names = dict.fromkeys(name for part in parts for name in part.weights)
        return cls(
            np.concatenate([part.values for part in parts], axis=1),
            [status for part in parts for status in part.status],
            [seasons for part in parts for seasons in part.seasons],
            {
                n: np.concatenate([p.weights.get(n, np.zeros(len(p.status))) for p in parts])
                for n in names
            },
            parts[-1].backend,
        )


def answer(
    batch: Sequence[Series],
    fitted: Fitted,
    horizon: int,
    levels: Sequence[float],
    backend: Backend,
    raises: bool,
) -> Answers:
    values = np.full((1 + 2 * len(levels), len(batch), horizon), np.nan)
    answers = Answers(values, list(fitted.status), [()] * len(batch), {}, backend.name)
    for group in fitted.groups:
        rows, first = list(group.rows), batch[group.rows[0]]
        steps = np.arange(1.0, horizon + 1) if first.future_time is None else first.future_time
        try:
            values[:, rows] = group.predict(steps, first.future, levels, backend)
        except InputError as error:
            if raises:
                raise
            for row in rows:
                answers.status[row] = str(error)
        for row in rows:
            answers.seasons[row] = group.seasons
        for name, shares in group.weights().items():
            answers.weights.setdefault(name, np.zeros(len(batch)))[rows] = shares
    return answers


def warn_of_failures(ids: Sequence[Any], status: Sequence[str], failed: Any, verb: str) -> None:
    if len(rows := np.flatnonzero(failed)):
        warnings.warn(
            f"{len(rows)} of {len(ids)} series could not be {verb}; see .status. The first is "
            f"{ids[rows[0]]!r}: {status[rows[0]]}",
            SchurcastWarning,
            stacklevel=4,
        )


def joined_stamps(stamps: list[Any]) -> Any:
    return stamps[0].append(stamps[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`mean`, and `lower[level]` and `upper[level]`: (h,) for one series, else (series, h).

    `status` is "ok", names the simpler method that stood in, or says why a row is NaN.
    `season_length` holds the seasons that were used, and `weights` each member's share of `Auto`.
    For several series, each of these has one entry a series, in the order of `ids`.
    """

    mean: Array
    lower: dict[float, Array]
    upper: dict[float, Array]
    status: Any
    season_length: Any
    weights: dict[str, Any]
    ids: list[Any]
    method: str
    backend: str
    _calendars: list[Any] = field(kw_only=True)
    _history: list[Series] = field(kw_only=True)
    _columns: Columns = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"Forecast({len(self.ids):,} series, {self.mean.shape[-1]:,} steps, "
            f"method={self.method!r}, backend={self.backend!r})"
        )

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame of `unique_id`, `ds`, `forecast`, and `lower_95`, `upper_95` and so on.

        Series that failed have no rows.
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

    def plot(self, path: Any = None, *, title: str | None = None) -> Any:
        """Draws the history, forecast and bands of at most 12 series. Returns the figure."""
        from ..plotting import plot_forecast

        return plot_forecast(self, path, title)


class Roster:
    """What is kept of each series after its values have been used."""

    def __init__(self) -> None:
        self.ids: list[Any] = []
        self.calendars: list[Any] = []
        self.history: list[Series] = []

    def add(self, series: Series) -> Series:
        self.ids.append(series.name)
        self.calendars.append(series.calendar)
        if len(self.history) < _SERIES_KEPT_TO_PLOT:
            self.history.append(series)
        return series


def make_forecast(
    answers: Answers,
    roster: Roster,
    levels: Sequence[float],
    method: str,
    is_single: bool,
    xp: Any,
    columns: Columns,
) -> Forecast:
    warn_of_failures(roster.ids, answers.status, np.isnan(answers.values[0, :, 0]), "forecast")
    row: Any = 0 if is_single else slice(None)
    mean, *limits = xp.asarray(answers.values[:, row])
    return Forecast(
        mean,
        dict(zip(levels, limits[::2], strict=True)),
        dict(zip(levels, limits[1::2], strict=True)),
        np.array(answers.status, dtype=object)[row],
        answers.seasons[row],
        {
            name: shares[row].item() if is_single else shares
            for name, shares in answers.weights.items()
        },
        roster.ids,
        method,
        answers.backend,
        _calendars=roster.calendars,
        _history=roster.history,
        _columns=columns,
    )
