"""What comes after a series' last stamp: the regressors' coming values, and new samples."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from schurcast import notes
from schurcast.data.calendar import DAY, Calendar, Ticks, Weekly
from schurcast.data.frames import is_frame
from schurcast.data.reading import Reading
from schurcast.data.series import Block, Series, means_at
from schurcast.errors import InputError
from schurcast.forecasting.inputs.covariates import Coding, checked, regressor_columns
from schurcast.forecasting.inputs.source import RowMeaning, Run
from schurcast.forecasting.inputs.tables import Columns, levels_as_columns, long_table
from schurcast.forecasting.inputs.times import TimeColumn, index_times
from schurcast.notes import Note
from schurcast.types import Floats, Integers

_FAR_RANGES = 10  # of a regressor's past, beyond which its coming value may be a slip
_LONGEST_GAP = 1_000_000  # steps
# A gap before a new value is taken for a mistyped year if it is this much longer than any in the
# past, and lasts most of a year or longer than the whole past.
_ISOLATION = 8
_MOST_OF_A_YEAR = 300 * DAY


def with_future(
    blocks: Sequence[Block],
    ids: Sequence[Hashable],
    future: Any,
    horizon: int,
    names: tuple[str, ...] | None,
    columns: Columns,
    coding: Coding | None,
) -> list[Block]:
    """With the regressors for the steps ahead, which are NaN where `future` lacks them.

    Rows are matched by their ids and times where they have any, and otherwise taken in order.
    """
    import pandas as pd

    if future is None:
        return list(blocks)
    if all(block.given is None for block in blocks) and any(block.samples for block in blocks):
        raise InputError(
            Note("{--future=} holds regressors, but the fit had none; pass {--given=} too.")
        )
    index = index_times(future)
    future, columns = levels_as_columns(future, columns)
    times = codes = None
    if isinstance(future, Reading) or (is_frame(future) and names is not None):
        table = long_table(future, columns, names or tuple(future.given), has_values=False)
        regressors, times = table.given, table.times
        if table.names is not None:
            known = pd.Index(ids, tupleize_cols=False)
            codes = known.get_indexer(pd.Index(table.names, tupleize_cols=False))[table.codes]
    else:
        regressors = regressor_columns(future, "future")
    is_index = times is None and index is not None and names is None
    if is_index:
        times = TimeColumn(index, "The index of future")
    values = checked((coding or Coding.of(regressors)).encode(regressors, "future"), "future")

    # Each series' entries are a run of `order`; without ids, all series share one run.
    order = np.arange(len(values)) if codes is None else np.argsort(codes, kind="stable")
    bounds = None if codes is None else np.searchsorted(codes[order], np.arange(len(ids) + 1))

    def completed(block: Block) -> Block:
        if bounds is None:
            starts, counts = np.zeros(1, np.int64), np.array([len(values)])
        else:
            starts, counts = bounds[block.rows], np.diff(bounds)[block.rows]
        series = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(series)) - (np.cumsum(counts) - counts)[series]
        entries = order[starts[series] + ranks]
        steps = ranks + 1
        if times is not None and _are_comparable(times, block, horizon, is_index):
            steps = _steps_after(block, times.on_clock_of(block.calendar)[entries], series, horizon)
        elif counts.max() >= block.samples + horizon > 2 * horizon:
            message = (
                "{--future=} has {rows:,} rows and no times that match the series', so its first "
                "{horizon} are used. If it holds the past too, pass only the rows ahead."
            )
            notes.warn(Note(message, rows=counts.max(), horizon=horizon))
        ahead = np.full((len(counts), horizon, values.shape[1]), np.nan)
        is_used = (steps >= 1) & (steps <= horizon)
        ahead[series[is_used], steps[is_used] - 1] = values[entries[is_used]]
        if isinstance(block.calendar.rule, Weekly):  # a table of business days skips the holidays
            ahead = _bridged(ahead, values[entries], series, steps)
        _warn_if_far(block, ahead)
        return replace(block, future=np.broadcast_to(ahead, (len(block), *ahead.shape[1:])))

    return [block if block.given is None else completed(block) for block in blocks]


def _warn_if_far(block: Block, ahead: Floats) -> None:
    assert block.given is not None
    if ahead.shape[2] != block.given.shape[2]:
        return
    low, high = (f.reduce(block.given, axis=1, keepdims=True) for f in (np.fmin, np.fmax))
    is_far = (np.maximum(ahead - high, low - ahead) > _FAR_RANGES * (high - low)) & (high > low)
    if is_far.any():
        row, step, column = np.argwhere(is_far)[0]
        notes.warn(
            f"The regressor {block.given_names[column] if block.given_names else column!r} is "
            f"{ahead[row % len(ahead), step, column]:g} at step {step + 1}, and in the past lay "
            f"between {low[row, 0, column]:g} and {high[row, 0, column]:g}. "
            "Its effect there is a guess."
        )


def _are_comparable(times: TimeColumn, block: Block, horizon: int, is_index: bool) -> bool:
    """Whether these are times of the series' own kind, and not a new table's row numbers."""
    calendar = block.calendar
    if (times.wall is None) != (calendar.resolution is None):
        return False
    if times.wall is not None or not is_index:
        return True
    is_renumbered = times.ticks[0] == 0 and len(times.ticks) < block.samples + horizon
    return not is_renumbered and bool(np.isin(calendar.moved(1).last, times.ticks))


def _steps_after(block: Block, ticks: Ticks, series: Integers, horizon: int) -> Integers:
    """Each time's step after the block's last stamp. Uneven times are simply counted."""
    calendar = block.calendar
    if block.uneven_time is None:
        return _nearest_steps(calendar, ticks, horizon + 1)
    order = np.lexsort((ticks, series))
    counted = np.cumsum(ticks[order] > calendar.last + calendar.rule.mean_step / 4)
    steps = np.empty(len(ticks), np.int64)
    steps[order] = counted - np.append(0, counted)[np.searchsorted(series, series)]
    return steps


def _nearest_steps(calendar: Calendar, ticks: Ticks, most: int) -> Integers:
    """From 0, for the last stamp and all before it, to `most`."""
    stamps = calendar.rule.after(calendar.last, np.arange(most + 1))
    return np.searchsorted(stamps[:-1] + np.diff(stamps) / 2, ticks)


def _bridged(ahead: Floats, values: Floats, series: Integers, steps: Integers) -> Floats:
    """A step without a row takes the next row of its series, if there is one."""
    horizon = ahead.shape[1]
    keys = series * (horizon + 2) + np.minimum(steps, horizon + 1)
    if len(keys) == 0:
        return ahead
    order = np.argsort(keys, kind="stable")
    wanted = np.arange(len(ahead))[:, None] * (horizon + 2) + np.arange(1, horizon + 1)
    following = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    is_found = (keys[following] >= wanted) & (series[following] == np.arange(len(ahead))[:, None])
    return np.where(is_found[..., None], values[following], ahead)


def continued(series: Series, run: Run, index: int, meaning: RowMeaning) -> Series:
    """With the new samples of one of the run's series. Without times, they follow step by step."""
    values = run.values[index]
    if len(values) == 0:
        return series
    if (series.given is None) != (run.given is None):
        raise InputError(
            "The model has no regressors; drop given=."
            if series.given is None
            else "The model has regressors; pass their values for the new samples as given=."
        )
    calendar = series.calendar
    ticks = _ticks(calendar, run.times, run.entries[index])
    steps = np.arange(1, len(values) + 1)
    if ticks is not None:
        steps = (ticks - calendar.last) / calendar.rule.mean_step
        if meaning.absent != "zero" or steps.max() > _LONGEST_GAP:
            _refuse_leap(series, steps)
        if series.uneven_time is None:
            # A rule such as opening hours has up to a week's more steps than their mean tells.
            steps = _nearest_steps(calendar, ticks, 2 * max(int(steps.max()), 0) + 2000)
    if steps.min() <= 0:
        raise InputError(
            f"The new values must come after the model's last time, {calendar.stamps([0])[0]}. "
            "Drop the earlier ones, or fit again."
        )
    uneven_time = None
    if series.uneven_time is None:
        places = steps - 1
        calendar = calendar.moved(int(steps.max()))
    else:
        steps, places = np.unique(steps, return_inverse=True)
        uneven_time = np.append(series.uneven_time, steps) - steps[-1]
        last = calendar.last + float(steps[-1]) * calendar.rule.mean_step
        calendar = replace(calendar, last=last)
    given = series.given
    if given is not None and run.given is not None:
        given = np.concatenate([given, means_at(places, run.given[index], axis=0)])
    values = np.append(series.values, meaning.at_steps(places, values))
    return replace(series, values=values, calendar=calendar, uneven_time=uneven_time, given=given)


def _refuse_leap(series: Series, steps: Floats) -> None:
    leap = np.diff(np.sort(steps), prepend=0).max()
    past = series.steps()[~np.isnan(series.values)]
    calendar = series.calendar
    is_long = leap > -past[0] or (
        calendar.resolution is not None and leap * calendar.rule.mean_step > _MOST_OF_A_YEAR
    )
    if leap > _LONGEST_GAP or (is_long and leap > _ISOLATION * np.diff(past).max(initial=1)):
        raise InputError(
            f"The new times leap by {leap:,.0f} steps, and the model's last one is "
            f"{calendar.stamps([0])[0]}. Check their years. If the gap is real, give its steps as "
            "NaN, or fit again."
        )


def _ticks(calendar: Calendar, times: TimeColumn | None, entries: Integers) -> Ticks | None:
    """In the calendar's own count; None for values that bring no times, or only row numbers."""
    if times is None:
        return None
    if times.is_missing[entries].any():
        raise InputError(f"{times.name} must have one time for each new value.")
    is_counted = np.array_equal(times.ticks[entries], np.arange(len(entries)))
    if times.wall is None and is_counted and calendar.last >= 0:
        return None
    if (times.wall is None, times.zone is None) != (
        calendar.resolution is None,
        calendar.zone is None,
    ):
        raise InputError(
            "The new values' times must be of the model's kind: numbers, dates, or dates with a "
            "time zone. Convert them, or give the values without times."
        )
    return times.on_clock_of(calendar)[entries]
