"""From series to fitted groups: those of one length, seasons and method are fitted as a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from schurcast.backend import Backend, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.data.saved import saved
from schurcast.data.series import Series
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.pipeline.gaps import filled, interpolated
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.intervals import bands
from schurcast.forecasting.pipeline.seasons import find_seasons, in_steps
from schurcast.types import Booleans, Floats

OK = "ok"


@saved("Group")
@dataclass(frozen=True)
class Group:
    rows: tuple[int, ...]
    method: MethodHooks
    predictor: Predictor
    seasons: tuple[float, ...]
    values: Floats  # (series, samples), from the first value to the last, gaps filled
    is_filled: Booleans  # the same shape
    lag: float  # the steps from the last value to the last stamp
    uneven_time: Floats | None
    given: Floats | None  # for the samples, and then for the lag

    def panel(self, backend: Backend) -> Panel:
        given = None if self.given is None else self.given[: self.values.shape[1]]
        return Panel(backend.to_device(self.values), self.seasons, backend, self.uneven_time, given)

    def weights(self) -> dict[str, Floats]:
        """Of Auto's members, for each series."""
        facts = getattr(self.predictor, "facts", {})
        return {name: to_host(shares) for name, shares in facts.get("weights", {}).items()}

    def predict(
        self, steps: Floats, given: Floats | None, levels: Sequence[float], backend: Backend
    ) -> Floats:
        """The mean, then the lower and upper bound of each level: (1 + 2 levels, series, steps)."""
        horizon = len(steps)
        if self.given is not None:
            given = np.concatenate(
                [self.given[self.values.shape[1] :], _checked(given, horizon, self.given)]
            )
        elif given is not None:
            raise InputError("future= holds regressors, but the fit had none; pass given= too.")
        steps = (
            np.arange(1.0, self.lag + horizon + 1) if self.uneven_time is None else steps + self.lag
        )
        mean = to_host(self.predictor.predict(Horizon(steps, backend, given)))
        if not np.isfinite(mean).all():
            raise InputError(
                f"The forecast of {self.method.name} overflows; shorten the horizon, or use Auto."
            )
        limits = (
            bands(self.method, self.panel(backend), self.is_filled, mean, levels) if levels else []
        )
        return np.stack([mean, *limits])[..., -horizon:]


def _checked(future: Floats | None, horizon: int, given: Floats) -> Floats:
    wanted = (horizon, given.shape[1])
    if future is None or future[:horizon].shape != wanted or np.isnan(future[:horizon]).any():
        raise InputError(
            f"The fit was given {wanted[1]} regressor(s); pass their values for all {horizon} "
            "steps as future=."
        )
    return future[:horizon]


class Fitted(NamedTuple):
    groups: list[Group]
    status: list[str]


def with_seasons(
    series: Series, method: MethodHooks | None, seasons: tuple[float, ...] | None
) -> Series:
    """Those given, the method's own, or those found; with no method, in any case."""
    if series.seasons is not None:
        return series
    has_gaps = np.isnan(series.values).any()  # which the seasons help to fill
    if seasons is not None:
        # Uneven times have no step that the caller could have counted in.
        seasons = in_steps(seasons, 1 if series.uneven_time is None else series.calendar.step)
    elif method is not None and (method._own_seasons or not (method._uses_seasons or has_gaps)):
        seasons = tuple(season for season in method._own_seasons if season >= 2)
    elif series.uneven_time is not None:
        seasons = ()
    else:
        known = np.flatnonzero(~np.isnan(series.values))
        values = series.values[known[0] : known[-1] + 1]
        seasons = find_seasons(values, series.calendar.natural_seasons, cpu_backend())
    return replace(series, seasons=seasons)


def _choose(
    method: MethodHooks, series: Series, values: Floats, strict: bool
) -> tuple[MethodHooks, str]:
    """The method that this series can be fitted by, and the status that says so."""
    seasons, count = series.seasons or (), len(values)
    if not method._takes_regressors and series.given is not None:
        raise InputError(
            f"{method.name} takes no regressors; use Harmonic() or Auto(), or drop given=."
        )
    is_even = series.uneven_time is None
    if not is_even and not method._takes_uneven_times:
        raise InputError(
            f"{method.name} needs evenly spaced times, and these are not; use Harmonic() or Auto()."
        )
    fewest, reason = method._min_samples(seasons)
    fewest += 0 if series.given is None else 2 * series.given.shape[1]
    if count >= fewest:
        return (method._simpler(1, ()) if values.min() == values.max() else method), OK
    shortfall = f"{method.name} needs {fewest} samples ({reason}), and the series has {count}"
    if strict:
        raise InputError(
            f"{shortfall}. Give more data, or use Auto(), which picks a simpler method."
        )
    simpler = method._simpler(count if is_even else 1, seasons)
    return simpler, f"used {simpler.name}: {shortfall}"


def _prepare(row: int, series: Series, method: MethodHooks, strict: bool) -> tuple[Group, str]:
    """A group of one series, not yet fitted."""
    known = np.flatnonzero(~np.isnan(series.values))
    seasons, given, time = series.seasons or (), series.given, series.uneven_time
    given = None if given is None else np.column_stack([interpolated(column) for column in given.T])
    lag = -float(series.steps()[known[-1]])
    if time is None:
        own = series.values[known[0] : known[-1] + 1]
        values, given = filled(own, seasons), None if given is None else given[known[0] :]
    else:
        own = values = series.values[known]
        time, given = time[known] + lag, None if given is None else given[known]
    used, status = _choose(method, series, values, strict)
    unfitted: Any = None
    return Group(
        (row,), used, unfitted, seasons, values[None], np.isnan(own)[None], lag, time, given
    ), status


def fit_groups(
    batch: Sequence[Series],
    method: MethodHooks,
    seasons: tuple[float, ...] | None,
    backend: Backend,
    *,
    strict: bool,
    raises: bool,
) -> Fitted:
    """`strict`: no simpler method stands in. `raises`: a failure is an error, and not a status."""
    status = [series.failure or OK for series in batch]
    alike: dict[Any, list[Group]] = {}

    def fail(rows: Sequence[int], error: InputError) -> None:
        if raises:
            raise error
        for row in rows:
            status[row] = str(error)

    for row, series in enumerate(batch):
        if series.failure is not None:
            continue
        try:
            group, status[row] = _prepare(
                row, with_seasons(series, method, seasons), method, strict
            )
        except InputError as error:
            fail([row], error)
            continue
        is_alone = group.given is not None or group.uneven_time is not None
        kind = group.method is method or group.method
        key = (row,) if is_alone else (kind, group.seasons, group.values.shape, group.lag)
        alike.setdefault(key, []).append(group)

    groups, waiting = [], list(alike.values())
    while waiting:
        members = waiting.pop()
        group = replace(
            members[0],
            rows=tuple(member.rows[0] for member in members),
            values=np.concatenate([member.values for member in members]),
            is_filled=np.concatenate([member.is_filled for member in members]),
        )
        try:
            groups.append(replace(group, predictor=group.method._fit(group.panel(backend))))
        except InputError as error:
            if len(members) == 1:
                fail(group.rows, error)
            else:
                waiting += [[member] for member in members]
    return Fitted(groups, status)
