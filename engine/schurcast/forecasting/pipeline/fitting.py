"""From series to fitted groups: those of one length, seasons and method are fitted as a batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from schurcast.backend import Backend
from schurcast.backend.selection import cpu_backend
from schurcast.data.series import Series
from schurcast.errors import InputError
from schurcast.forecasting.numerics.predictors import Sum
from schurcast.forecasting.pipeline.group import Group
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.preparation.adjustment import Adjustment
from schurcast.forecasting.preparation.clock import Clock
from schurcast.forecasting.preparation.gaps import interpolated
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.forecasting.preparation.prepare import Prepared, prepare
from schurcast.forecasting.preparation.seasons import find_seasons, in_steps
from schurcast.forecasting.preparation.zeros import unusual_runs
from schurcast.types import Bounds, Floats

OK = "ok"
_UNFITTED = Sum(())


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
        launch = next((stop for start, stop in unusual_runs(values, ()) if start == 0), 0)
        seasons = find_seasons(values[launch:], series.calendar.natural_seasons, cpu_backend())
    return replace(series, seasons=seasons)


def _choose(
    method: MethodHooks, series: Series, seasons: tuple[float, ...], values: Floats, strict: bool
) -> tuple[MethodHooks, str]:
    """The method that this series can be fitted by, and the status that says so."""
    count = len(values)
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
    fewest += 0 if series.given is None or is_even else 2 * series.given.shape[1]
    if count >= fewest or (method._always_falls_back and not values.any()):
        return (method._simpler(1, ()) if values.min() == values.max() else method), OK
    shortfall = f"{method.name} needs {fewest} samples ({reason}), and the series has {count}"
    if strict:
        raise InputError(
            f"{shortfall}. Give more data, or use Auto(), which picks a simpler method."
        )
    simpler = method._simpler(count if is_even else 1, seasons)
    return simpler, f"used {simpler.name}: {shortfall}"


def unfitted_group(row: int, method: MethodHooks, prepared: Prepared) -> Group:
    """Of one evenly spaced series."""
    adjustment, values, observed, lag, seasons, _ = prepared
    excess = np.nan_to_num(observed - values)
    data = seasons, values[None], np.isnan(observed)[None], float(lag), None, None
    return Group(
        (row,), method, _UNFITTED, *data, (adjustment,), excess[None] if excess.any() else None
    )


def joined(members: Sequence[Group]) -> Group:
    excess = None
    if any(member.set_aside is not None for member in members):
        excess = np.concatenate(
            [0 * m.values if m.set_aside is None else m.set_aside for m in members]
        )
    return replace(
        members[0],
        rows=tuple(member.rows[0] for member in members),
        values=np.concatenate([member.values for member in members]),
        is_filled=np.concatenate([member.is_filled for member in members]),
        adjustments=tuple(member.adjustments[0] for member in members),
        set_aside=excess,
    )


def _prepare(
    row: int, series: Series, method: MethodHooks, options: SeriesOptions, strict: bool
) -> tuple[Group, str]:
    """A group of one series, not yet fitted."""
    if options.holidays and method._is_published:
        raise InputError(f"{method.name} takes no holidays; use Auto(), or drop holidays=.")
    if series.uneven_time is None:
        prepared = prepare(series, method._scope, options)
        used, status = _choose(method, series, prepared.seasons, prepared.values, strict)
        if prepared.is_sparse:
            used, status = method._for_sparse(), OK
        group = unfitted_group(row, used, prepared)
    else:
        known, seasons = np.flatnonzero(~np.isnan(series.values)), series.seasons or ()
        values, lag = series.values[known][None], -float(series.uneven_time[known[-1]])
        given = series.given
        given = None if given is None else np.transpose([interpolated(c) for c in given.T])[known]
        used, status = _choose(method, series, seasons, values[0], strict)
        notes = ("The holidays are ignored: the times are uneven.",) if options.holidays else ()
        adjustment = Adjustment(
            Clock(series.calendar),
            len(series.values),
            0,
            seasons,
            bounds=options.bounds,
            notes=notes,
        )
        data = seasons, values, np.isnan(values), lag, series.uneven_time[known] + lag, given
        group = Group((row,), used, _UNFITTED, *data, (adjustment,))
    return _with_note_on_bounds(group, series, options.bounds), status


def _with_note_on_bounds(group: Group, series: Series, bounds: Bounds) -> Group:
    if bounds == (None, None):
        return group
    if outside := np.count_nonzero(np.abs(np.clip(series.values, *bounds) - series.values) > 0):
        (adjustment,) = group.adjustments
        notes = (*adjustment.notes, f"{outside} past value(s) lie outside the bounds.")
        return replace(group, adjustments=(replace(adjustment, notes=notes),))
    return group


def fit_groups(
    batch: Sequence[Series],
    method: MethodHooks,
    options: SeriesOptions,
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
                row, with_seasons(series, method, options.seasons), method, options, strict
            )
        except InputError as error:
            fail([row], error)
            continue
        is_alone = series.given is not None or group.uneven_time is not None
        kind = group.method is method or group.method
        key = (row,) if is_alone else (kind, group.seasons, group.values.shape, group.lag)
        alike.setdefault(key, []).append(group)

    groups, waiting = [], list(alike.values())
    while waiting:
        members = waiting.pop()
        group = joined(members)
        try:
            groups.append(replace(group, predictor=group.method._fit(group.panel(backend))))
        except InputError as error:
            if len(members) == 1:
                fail(group.rows, error)
            else:
                waiting += [[member] for member in members]
    return Fitted(groups, status)
