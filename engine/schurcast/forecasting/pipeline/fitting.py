"""From blocks to fitted groups, and on to series that have grown.

Series of one length, seasons and method are fitted as one panel, whatever their calendars.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from schurcast.backend import Backend
from schurcast.data.series import Block, BlockIndex, alike_rows, noted
from schurcast.errors import InputError
from schurcast.forecasting.inputs.options import SeriesOptions, in_steps
from schurcast.forecasting.numerics.cycles import interpolated
from schurcast.forecasting.numerics.predictors import Sum
from schurcast.forecasting.numerics.seasons import find_seasons
from schurcast.forecasting.pipeline.group import Group
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.intervals import Calibration
from schurcast.forecasting.preparation.adjustment import Adjustment, Clock
from schurcast.forecasting.preparation.prepare import (
    Prepared,
    as_seasons,
    prepare,
    prepare_again,
    spans,
)
from schurcast.notes import Note, message_of
from schurcast.types import Bounds, Floats, Integers

OK = "ok"


class _Unfitted(Sum):
    def picked(self, rows: tuple[int, ...], series: int) -> "_Unfitted":
        return self


@dataclass
class Fitted:
    """`raises`: a failure is an error, and not a status."""

    raises: bool
    groups: list[Group] = field(default_factory=list)
    status: dict[int, str] = field(default_factory=dict)  # of the rows that are not OK

    def remark(self, rows: Iterable[int], status: str) -> None:
        self.status |= dict.fromkeys(rows, status)

    def fail(self, rows: Iterable[int], error: InputError) -> None:
        if self.raises:
            raise error
        self.remark(rows, message_of(error))


def with_seasons(
    block: Block, method: MethodHooks | None, seasons: tuple[float, ...] | None
) -> list[Block]:
    """Those given, the method's own, or those found; with no method, in any case."""
    if block.seasons is not None:
        return [block]
    is_even = block.uneven_time is None
    if seasons is not None:
        # Uneven times have no step that the caller could have counted in.
        return [replace(block, seasons=in_steps(seasons, 1 if is_even else block.calendar.step))]
    if method is not None and method._own_seasons:
        return [replace(block, seasons=tuple(s for s in method._own_seasons if s >= 2))]
    # Seasons help to fill gaps, even for a method that has no other use for them.
    is_sought = (method is None or method._uses_seasons) | np.isnan(block.values).any(axis=1)
    found = np.zeros((len(block), 3))
    if is_even and is_sought.any():
        rows = np.flatnonzero(is_sought)
        for alike, first, stop in spans(block.take(rows), seeks_launch=True):
            values = block.values[rows[alike], first:stop]
            found[rows[alike]] = find_seasons(values, block.calendar.natural_seasons)
    return [
        replace(block.take(rows), seasons=as_seasons(found[rows[0]])) for rows in alike_rows(found)
    ]


def _refuse_unsuitable(method: MethodHooks, block: Block, options: SeriesOptions) -> None:
    if options.holidays and method._is_published:
        message = "{method} takes no holidays; use Auto(), or drop {--holidays=}."
    elif block.given is not None and not method._takes_regressors:
        message = "{method} takes no regressors; use Harmonic() or Auto(), or drop {--given=}."
    elif block.uneven_time is not None and not method._takes_uneven_times:
        message = "{method} needs evenly spaced times, and these are not; use Harmonic() or Auto()."
    else:
        return
    raise InputError(Note(message, method=method.name))


def _with_stand_ins(group: Group, strict: bool, fitted: Fitted) -> Iterator[Group]:
    """With a simpler method for the series that are constant, or too short."""
    method, count = group.method, group.values.shape[1]
    fewest, reason = method._min_samples(group.seasons)
    fewest += 0 if group.given is None else 2 * group.given.shape[1]
    is_short = (count < fewest) & (group.values.any(axis=1) | (not method._always_falls_back))
    is_constant = ~is_short & (group.values.min(axis=1) == group.values.max(axis=1))
    shortfall = f"{method.name} needs {fewest} samples ({reason}), and the series has {count}"
    for positions in alike_rows(np.column_stack([is_short, is_constant])):
        part = group.take(positions)
        if not is_short[positions[0]]:
            yield (
                replace(part, method=method._simpler(1, ())) if is_constant[positions[0]] else part
            )
        elif strict:
            advice = "Give more data, or use Auto(), which picks a simpler method."
            fitted.fail(part.rows, InputError(f"{shortfall}. {advice}"))
        else:
            simpler = method._simpler(count if group.uneven_time is None else 1, group.seasons)
            fitted.remark(part.rows, f"used {simpler.name}: {shortfall}")
            yield replace(part, method=simpler)


def _even_group(method: MethodHooks, prepared: Prepared) -> Group:
    excess = prepared.observed - prepared.values
    is_filled = np.isnan(excess)
    excess[is_filled] = 0
    return Group(
        rows=tuple(prepared.rows.tolist()),
        method=method._for_sparse() if prepared.is_sparse else method,
        predictor=_Unfitted(()),
        seasons=prepared.seasons,
        values=prepared.values,
        is_filled=is_filled,
        lag=float(prepared.lag),
        uneven_time=None,
        given=None,
        adjustments=(prepared.adjustment,),
        set_aside=excess if excess.any() else None,
        calibration=Calibration.tuned(),
    )


def _uneven_groups(method: MethodHooks, block: Block, options: SeriesOptions) -> Iterator[Group]:
    """One for each series. They are not prepared, and the predictor takes the regressors."""
    assert block.uneven_time is not None
    seasons = block.seasons or ()
    remarks = ("The holidays are ignored: the times are uneven.",) if options.holidays else ()
    for index, (row, values) in enumerate(zip(block.rows.tolist(), block.values, strict=True)):
        known = np.flatnonzero(~np.isnan(values))
        lag = -float(block.uneven_time[known[-1]])
        adjustment = Adjustment(
            clock=Clock(block.calendar),
            samples=block.samples,
            first=0,
            notes=(block.notes[index] + remarks,),
            episode_notes=((),),
            seasons=seasons,
            bounds=options.bounds,
        )
        yield Group(
            rows=(row,),
            method=method,
            predictor=_Unfitted(()),
            seasons=seasons,
            values=values[None, known],
            is_filled=np.zeros((1, len(known)), dtype=bool),
            lag=lag,
            uneven_time=block.uneven_time[known] + lag,
            given=None if block.given is None else interpolated(block.given[index].T).T[known],
            adjustments=(adjustment,),
            calibration=Calibration.tuned(),
        )


def _joined(members: Sequence[Group]) -> Group:
    if len(members) == 1:
        return members[0]
    excess: Floats | None = None
    if any(member.set_aside is not None for member in members):
        excess = np.concatenate(
            [0 * m.values if m.set_aside is None else m.set_aside for m in members]
        )
    return replace(
        members[0],
        rows=tuple(chain.from_iterable(member.rows for member in members)),
        values=np.concatenate([member.values for member in members]),
        is_filled=np.concatenate([member.is_filled for member in members]),
        adjustments=tuple(chain.from_iterable(member.adjustments for member in members)),
        set_aside=excess,
    )


def _with_note_on_bounds(block: Block, bounds: Bounds) -> Block:
    if bounds == (None, None):
        return block
    counts = np.count_nonzero(abs(np.clip(block.values, *bounds) - block.values) > 0, axis=1)
    notes = block.notes
    for count in np.unique(counts[counts > 0]).tolist():
        notes = noted(notes, counts == count, f"{count} past value(s) lie outside the bounds.")
    return replace(block, notes=notes)


def _unfitted(block: Block, method: MethodHooks, options: SeriesOptions) -> Iterator[Group]:
    _refuse_unsuitable(method, block, options)
    for part in with_seasons(_with_note_on_bounds(block, options.bounds), method, options.seasons):
        if part.uneven_time is not None:
            yield from _uneven_groups(method, part, options)
        else:
            yield from (_even_group(method, p) for p in prepare(part, method._scope, options))


def fit_groups(
    blocks: Iterable[Block],
    method: MethodHooks,
    options: SeriesOptions,
    backend: Backend,
    *,
    strict: bool,
    raises: bool,
) -> Fitted:
    """`strict`: no simpler method stands in for a series that is too short."""
    fitted = Fitted(raises)
    alike: dict[Hashable, list[Group]] = {}
    for block in blocks:
        if block.failure is not None:
            fitted.remark(block.rows.tolist(), block.failure)
            continue
        try:
            groups = list(_unfitted(block, method, options))
        except InputError as error:
            fitted.fail(block.rows.tolist(), error)
            continue
        for group in chain.from_iterable(_with_stand_ins(g, strict, fitted) for g in groups):
            kind = group.method is method or group.method  # a caller's method may have no hash
            key = kind, group.seasons, group.values.shape[1], group.lag
            alike.setdefault(key if group.uneven_time is None else group.rows, []).append(group)

    waiting = [_joined(members) for members in alike.values()]
    while waiting:
        group = waiting.pop()
        try:
            fitted.groups.append(replace(group, predictor=group.method._fit(group.panel(backend))))
        except InputError as error:
            if len(group.rows) == 1:
                fitted.fail(group.rows, error)
            else:  # halving finds the series that fail
                waiting += map(group.take, np.array_split(np.arange(len(group.rows)), 2))
    return fitted


def updated(
    fitted: Fitted,
    blocks: Sequence[Block],
    method: MethodHooks,
    options: SeriesOptions,
    backend: Backend,
) -> Fitted:
    """For blocks that have grown, with the parameters as they are wherever those still hold."""
    index = BlockIndex(blocks)
    block_of = np.empty(sum(map(len, blocks)), np.int64)
    for number, block in enumerate(blocks):
        block_of[block.rows] = number
    groups = []
    for group in fitted.groups:
        if group.can_replay and (group.method == method or group.method._is_sparse):
            groups += _continued(group, index, block_of)
    is_kept = np.zeros(len(block_of), dtype=bool)
    is_kept[[row for group in groups for row in group.rows]] = True
    others = [block.take(~is_kept[block.rows]) for block in blocks if not is_kept[block.rows].all()]
    again = fit_groups(
        others, method, options, backend, strict=method._is_published, raises=fitted.raises
    )
    return replace(again, groups=groups + again.groups)


def _continued(group: Group, index: BlockIndex, block_of: Integers) -> list[Group]:
    """One group for each length that the series now have, without those that need a new fit."""
    alike: dict[tuple[int, int], list[tuple[Integers, Group]]] = {}
    for run, adjustment in group.runs():
        rows = np.array(group.rows[run])
        for together in alike_rows(block_of[rows]):
            block = index.take(rows[together])
            stops = np.isnan(block.values[:, ::-1]).argmin(axis=1)
            # The fit's logarithms, and its floor at zero, fail where a series turns negative.
            is_negative = block.values < 0
            has_turned = is_negative.argmax(axis=1) >= adjustment.samples
            for same in alike_rows(np.where(has_turned, -1, stops)):
                if has_turned[same[0]]:
                    continue
                prepared, has_stepped = prepare_again(
                    block.take(same),
                    adjustment.take(together[same]),
                    group.seasons,
                    is_thorough=group.method._scope == "all",
                )
                if len(steady := np.flatnonzero(~has_stepped)):
                    part = _even_group(group.method, prepared).take(steady)
                    key = prepared.values.shape[1], prepared.lag
                    alike.setdefault(key, []).append((run.start + together[same][steady], part))
    groups = []
    for (length, _), members in alike.items():
        positions = tuple(np.concatenate([positions for positions, _ in members]).tolist())
        is_whole = positions == tuple(range(len(group.rows)))
        groups.append(
            replace(
                _joined([part for _, part in members]),
                predictor=group.predictor
                if is_whole
                else group.predictor.picked(positions, len(group.rows)),
                added=group.added + length - group.values.shape[1],
                calibration=group.calibration,
            )
        )
    return groups
