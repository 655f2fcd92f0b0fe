"""Whatever `forecast` is given, as blocks of named series on their calendars."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from schurcast import notes
from schurcast.backend import on_device, to_host
from schurcast.data.calendar import Calendar
from schurcast.data.checks import as_floats, as_vector, one_of
from schurcast.data.frames import is_frame
from schurcast.data.reading import Reading
from schurcast.data.saved import saved
from schurcast.data.series import Block, alike_rows, means_at, merged, noted, repeated, totals_at
from schurcast.errors import InputError
from schurcast.forecasting.inputs.covariates import Coding, checked, column_names, regressor_columns
from schurcast.forecasting.inputs.tables import Columns, LongTable, levels_as_columns, long_table
from schurcast.forecasting.inputs.times import Placement, TimeColumn, index_times
from schurcast.notes import Either, Note, Row
from schurcast.types import Booleans, Covariates, Floats, Integers, Times

# Counts look like a log of sales if this share of their steps is absent or repeated. A guess.
_SUSPECT_SHARE = 0.05
_NARROW = 5  # columns: a tall array of so few may hold a series in each
_SMALL_COUNT = 2  # a series that gets this low would also be zero at times


@saved("RowMeaning")
@dataclass(frozen=True)
class RowMeaning:
    """What it means that a step has no row, or several. None: the caller has not said."""

    absent: str | None = None
    repeated: str | None = None

    def __post_init__(self) -> None:
        if self.absent is not None:
            one_of(self.absent, "absent", ("missing", "zero"))
        if self.repeated is not None:
            one_of(self.repeated, "repeated", ("mean", "sum"))

    def at_steps(self, places: Integers, values: Floats) -> Floats:
        """One value a step, along the last axis. A row that holds NaN stays missing."""
        if self.repeated == "sum":
            totals, counts = totals_at(places, values)
            values = np.where(counts, totals, np.nan)
        else:
            values = means_at(places, values)
        return np.where(np.bincount(places), values, 0.0) if self.absent == "zero" else values


class Run(NamedTuple):
    """Series as they were given, which have the same times."""

    rows: Integers  # (series,): their positions among all the series
    values: Floats  # (series, entries)
    given: Floats | None  # (series, entries, regressors)
    times: TimeColumn | None
    entries: Integers  # (series, entries): the position of each in `times`


class SeriesSource:
    """The caller's data. Of several series, one that cannot be used carries its `failure`."""

    def __init__(
        self,
        data: Any,
        t: Times | None = None,
        given: Covariates | None = None,
        columns: Columns = Columns(),  # noqa: B008
        meaning: RowMeaning = RowMeaning(),
        coding: Coding | None = None,
    ) -> None:
        self.on_device = on_device(data) or (
            isinstance(data, list | tuple) and any(map(on_device, data[:1]))
        )
        data, lookup = levels_as_columns(data, columns)
        self.columns = columns
        self.meaning = meaning
        self.is_table = is_frame(data) or isinstance(data, Reading)
        self.is_named = self.is_table or isinstance(data, Mapping)
        self.given_names = column_names(given) if self.is_table else None
        self.coding = coding
        self._failed: list[Block] = []
        self._doubts: dict[str, Note] = {}
        self._table: LongTable | None = None
        self._given: Floats | None = None
        self._given_index = index_times(given)
        if self.is_table:
            if t is not None:
                raise InputError(
                    "A frame holds its own times; name their column with time_col=, and drop t=."
                )
            self._table = table = long_table(data, lookup, self.given_names or ())
            self.columns = replace(columns, are_sought=table.are_sought, found_id=table.found_id)
            if table.found_id is not None and meaning.repeated is not None:
                notes.warn(
                    f"The column {table.found_id!r} is taken to name the series. Say so with "
                    "id_col=, or drop it to have one series."
                )
            self._encode(given, table.given)
            self.is_single = table.names is None
            self.ids: list[Hashable] = table.names or [0]
            self.runs = list(self._runs_of_table(table))
        else:
            self._encode(given, {})
            self.runs = list(self._runs_of_arrays(data, None if t is None else TimeColumn(t, "t")))
        if not self.ids:
            raise InputError("There are no series; give at least one.")

    def _encode(self, given: Covariates | None, named: dict[str, Any]) -> None:
        if given is None:
            return
        if (
            regressors := named
            if self.given_names is not None
            else regressor_columns(given, "given")
        ):
            self.coding = self.coding or Coding.of(regressors)
            self._given = self.coding.encode(regressors, "given")

    def _fail(self, rows: Integers, error: InputError) -> None:
        if self.is_single:
            raise error
        self._failed.append(Block.failed(rows, notes.message_of(error)))

    def _runs_of_table(self, table: LongTable) -> Iterator[Run]:
        given = None if self._given is None else checked(self._given, "given", len(table.values))
        order = np.argsort(table.codes, kind="stable")
        lengths = np.bincount(table.codes)
        starts = np.cumsum(lengths) - lengths
        for rows in alike_rows(lengths):
            entries = order[starts[rows, None] + np.arange(lengths[rows[0]])]
            ticks = np.zeros(len(rows)) if table.times is None else table.times.ticks[entries]
            if len(rows) > 1 and ticks.ndim == 2 and _are_shuffled(ticks):
                entries = np.take_along_axis(entries, np.argsort(ticks, kind="stable"), axis=1)
                ticks = np.sort(ticks)
            for alike in alike_rows(ticks):
                taken = entries[alike]
                regressors = None if given is None else given[taken]
                yield Run(rows[alike], table.values[taken], regressors, table.times, taken)

    def _runs_of_arrays(self, data: Any, times: TimeColumn | None) -> Iterator[Run]:
        if isinstance(data, Mapping):
            self.is_single = False
            self.ids = list(data)
            items = list(data.values())
        elif (
            isinstance(data, str | bytes)
            or not isinstance(data, Iterable)
            or getattr(data, "ndim", 1) not in (1, 2)
        ):
            raise InputError(
                f"The data are a {type(data).__name__}; give a series, a 2-D array with one series "
                "a row, a list of series or a long frame. schurcast.read opens files."
            )
        else:
            data = data if hasattr(data, "__getitem__") else list(data)
            self.is_single = _is_one_series(data)
            name = getattr(data, "name", None)
            self.ids = [0 if name is None else name] if self.is_single else list(range(len(data)))
            items = [data] if self.is_single else data
        is_matrix = getattr(items, "ndim", 1) == 2 and items.dtype.kind in "fiub"  # type: ignore[attr-defined]
        if is_matrix and 0 < (width := np.shape(items)[1]) <= _NARROW < len(items) // width:
            notes.warn(
                f"The array is taken as {len(items):,} series of {width} values, one a row. If its "
                "columns are the series, transpose it."
            )
        everyone = np.arange(len(self.ids))
        for rows, y in (
            [(everyone, items)] if is_matrix else zip(everyone[:, None], items, strict=True)
        ):
            try:
                values = as_floats(y, "y") if is_matrix else as_vector(y, "y")[None]
                yield self._run(rows, np.array(to_host(values)), times, y)
            except InputError as error:
                self._fail(rows, error)

    def _run(self, rows: Integers, values: Floats, times: TimeColumn | None, y: Any) -> Run:
        count = values.shape[1]
        if times is None and (index := index_times(y)) is not None:
            times = TimeColumn(index, "The index")
        if times is not None and len(times.ticks) != count:
            raise InputError(
                f"t has {len(times.ticks)} values and y has {count}; give one of each a sample."
            )
        given = self._given
        if given is not None:
            given = checked(given[self._given_rows(y)], "given", count)
        given = None if given is None else np.broadcast_to(given, (len(rows), *given.shape))
        return Run(rows, values, given, times, np.broadcast_to(np.arange(count), values.shape))

    def _given_rows(self, y: Any) -> Integers | slice:
        """By their dates, if the regressors have each of the series'; otherwise in order."""
        theirs, ours = self._given_index, index_times(y) if self._given_index is not None else None
        if theirs is None or ours is None or theirs.dtype.kind in "iufm" or not theirs.is_unique:
            return slice(None)
        rows = theirs.get_indexer(ours)
        return rows if (rows >= 0).all() else slice(None)

    def refuse_bad_series(self) -> None:
        """For new values, of which none may be lost."""
        for run in self.runs:
            for index in np.flatnonzero(np.isinf(run.values).any(axis=1)).tolist():
                raise _fault(run, index)
        for block in self._failed:
            raise InputError(block.failure)

    def blocks(self) -> list[Block]:
        """Every series, once."""
        blocks: list[Block] = []
        placements: dict[Hashable, Placement] = {}
        for run in self.runs:
            is_bad = np.array(np.isinf(run.values).any(axis=1) | np.isnan(run.values).all(axis=1))
            if run.given is not None:
                is_bad |= np.any(np.isnan(run.given).all(axis=1), axis=1)
            for index in np.flatnonzero(is_bad).tolist():
                self._fail(run.rows[index : index + 1], _fault(run, index))
            if not is_bad.all():
                try:
                    block = self._block(run, self._placement(run, placements))
                    blocks.append(block.take(~is_bad) if is_bad.any() else block)
                except InputError as error:
                    self._fail(run.rows[~is_bad], error)
        for doubt in self._doubts.values():
            notes.warn(doubt)
        if self.meaning != RowMeaning() and all(run.times is None for run in self.runs):
            notes.warn(Note("{--absent} and {--repeated} have no effect on series without times."))
        return merged(blocks + self._failed)

    def _placement(self, run: Run, known: dict[Hashable, Placement]) -> Placement:
        entries, times = run.entries[0], run.times
        if times is None:
            return Placement(Calendar.counting(len(entries)), np.arange(len(entries)), None, ())
        is_sparse = self.meaning.absent == "zero"
        if is_sparse and self._table is not None:
            # A series' rows show neither its step nor its end, so all take those of the table.
            if not known:
                known[None] = times.place(np.arange(len(times.ticks)), True, True)
            if (whole := known[None]).uneven_time is None:
                places = whole.places[entries]
                ends = np.append(places, whole.places.max()) - places.min()
                return whole._replace(places=ends)
        key = times.ticks[entries].tobytes(), times.resolution, times.zone
        if key not in known:
            known[key] = times.place(entries, self.meaning.repeated is not None, is_sparse)
        if is_sparse and known[key].uneven_time is not None:
            message = "{--absent=zero} needs times on even steps; round them, as to the day."
            raise InputError(Note(message))
        return known[key]

    def _block(self, run: Run, placement: Placement) -> Block:
        """`placement.places` may have one entry more than the run: that of the series' end."""
        places = placement.places[: run.values.shape[1]]
        tail = (0, int(placement.places.max() - places.max()))
        values = self.meaning.at_steps(places, run.values)
        given = None if run.given is None else means_at(places, run.given, axis=1)
        if any(tail):
            values = np.pad(values, ((0, 0), tail))
            given = None if given is None else np.pad(given, ((0, 0), tail, (0, 0)), "edge")
        block = Block(
            rows=run.rows,
            values=values,
            calendar=placement.calendar,
            notes=repeated(placement.notes, len(run.rows)),
            uneven_time=placement.uneven_time,
            given=given,
            given_names=None if self.coding is None else self.coding.expanded_names,
        )
        return self._with_notes_on_rows(block, run.values, np.bincount(places))

    def _with_notes_on_rows(self, block: Block, entries: Floats, rows_at: Integers) -> Block:
        """Says how absent and repeated rows were taken, and warns where they look like sales."""
        absent = np.count_nonzero(rows_at == 0)
        repeats = np.count_nonzero(rows_at > 1)
        is_uneven = block.uneven_time is not None
        if not (absent or repeats or is_uneven):
            return block
        is_count = ((entries >= 0) & (entries % 1 == 0)).all(axis=1)
        if repeats and self.meaning.repeated != "sum":
            note = Note("The rows of {count:,} repeated time(s) were averaged.", count=repeats)
            block = replace(block, notes=noted(block.notes, slice(None), note))
            if self.meaning.repeated is None and repeats > _SUSPECT_SHARE * (len(rows_at) - absent):
                advice = "If they are counts that add up, give {--repeated=sum}."
                block = self._doubted(block, is_count, "Rows of one time are averaged. " + advice)
        if self.meaning.absent is None and (is_uneven or absent > _SUSPECT_SHARE * len(rows_at)):
            least = entries.min(axis=1)
            doubt = (
                "Many steps have no row, and no count is zero. Those steps are taken as unknown; "
                "if nothing happened in them, give {--absent=zero}."
            )
            block = self._doubted(block, is_count & (least > 0) & (least <= _SMALL_COUNT), doubt)
        return block

    def _doubted(self, block: Block, which: Booleans, template: str) -> Block:
        if not which.any():
            return block
        note = self._doubts.setdefault(template, Note(template, warns=True))
        return replace(block, notes=noted(block.notes, which, note))


def _are_shuffled(ticks: Floats) -> bool:
    """A mistyped time turns the order once, and must stay where it is to be noticed."""
    return bool(np.mean(ticks[:, 1:] < ticks[:, :-1]) > 0.25) if ticks.shape[1] > 1 else False


def _fault(run: Run, index: int) -> InputError:
    values = run.values[index]
    if np.isinf(values).any():
        first = int(np.isinf(values).argmax())
        entry = run.entries[index, first]
        message = Note(
            "{row} is {value}; {remedy} a missing value.",
            row=Row(int(entry)) if run.times is None else run.times.row(entry),
            value=values[first],
            remedy=Either("use NaN for", "leave the cell empty for"),
        )
        return InputError(message)
    if np.isnan(values).all():
        return InputError(
            f"The series has no values among its {len(values)} samples; give at least one."
        )
    return InputError("A regressor has no value for this series; give it one, or drop it.")


def _is_one_series(data: Any) -> bool:
    if getattr(data, "ndim", 1) == 2:
        return data.shape[1] == 1
    first = next(iter(data), 0.0)
    return (
        isinstance(first, str)
        or first is None
        or not hasattr(first, "__len__")
        or getattr(first, "ndim", 1) == 0
    )
