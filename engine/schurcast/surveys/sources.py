"""`sources`: where a survey's series come from, for Python and for the commands."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import chain, groupby
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.data.raw_curves import RawCurves
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.notes import Note, Option, joined, message_of
from schurcast.reading.columns.roles import Roles, find_roles, is_one_star
from schurcast.reading.formats.memory import is_table
from schurcast.reading.joining import long_table
from schurcast.reading.nested import find_nesting, flattened
from schurcast.reading.options import Options
from schurcast.reading.reader import interpretation
from schurcast.reading.samples import LongColumns, labels_of
from schurcast.reading.table import Table
from schurcast.surveys.batches import CurveSource, Survey
from schurcast.surveys.cubes import blocks, find_cube
from schurcast.surveys.files import FileSurvey
from schurcast.surveys.gathering import gathered, named_series
from schurcast.surveys.tables import CHUNK_ROWS, curves_of, regrouped, table_slices
from schurcast.types import FilePath, Frame

if TYPE_CHECKING:
    import pyarrow as pa

_ARROW_BYTES = 32 * CHUNK_ROWS  # of a stream, that are taken at a time

SurveyInput: TypeAlias = (
    Frame | Reading | FilePath | Mapping[Hashable, Sequence[ArrayLike | None]] | Iterable[object]
)


def sources(data: SurveyInput, options: Options) -> Survey:
    """Every table goes through the one finder of roles, and a bad series fails alone."""
    options = replace(options, is_strict=False, notes=[])
    if paths := _paths(data):
        return FileSurvey(paths, options)
    if (cube := find_cube(data, options)) is not None:
        survey = Survey(options.notes, blocks(cube), cube.layout.series)
        survey.cube = cube.layout
        return survey
    if isinstance(data, Reading):
        _note_idle(options, "a Reading")
        return _of_table(_columns_of(data), None, options.notes)
    if (batches := _arrow_stream(data)) is not None:
        return Survey(options.notes, _of_stream(_arrow_chunks(batches, options), options))
    if is_table(data) or (hasattr(data, "iloc") and hasattr(data, "index")):
        table = long_table(data, replace(options, is_survey=True))
        return _of_table(_interpreted(table)[0], options, options.notes)
    is_sequence = hasattr(data, "__getitem__") and isinstance(data, Sized)
    if isinstance(data, bytes) or not (isinstance(data, Iterable) or is_sequence):
        raise InputError(
            f"curves is a {type(data).__name__}; give an iterable of (t, y) or (t, y, dy), a "
            "table, or the path of a file or folder."
        )
    expected = len(data) if isinstance(data, Sized) else 0
    return Survey(options.notes, _of_collection(data, options), expected)


def _paths(data: object) -> list[FilePath]:
    listed: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    return list(listed) if all(isinstance(path, str | os.PathLike) for path in listed) else []


def _note_idle(options: Options, what: str) -> None:
    usual = Options(is_strict=False, notes=options.notes)
    given = [Option(name) for name, value in vars(options).items() if value != getattr(usual, name)]
    if given:
        template = "{options} has no effect, since curves is {what} and no table."
        options.note(Note(template, warns=True, options=joined(given), what=what))


def _columns_of(reading: Reading) -> LongColumns:
    import pandas as pd

    ids, band = (
        None if labels is None else labels_of(pd.Series(labels))
        for labels in (reading.ids, reading.offsets)
    )
    return LongColumns(
        time=reading.t,
        value=reading.y,
        error=reading.dy,
        ids=ids,
        band=band,
        unit=reading.unit,
        names=(reading.name, ""),
    )


def _interpreted(table: Table, roles: Roles | None = None) -> tuple[LongColumns, Roles | None]:
    """A star that has an id in each field or filter goes by the first."""
    rows, roles, _ = interpretation(table, roles)
    if rows.ids is not None and is_one_star(table):
        rows = replace(rows, ids=rows.ids[np.zeros(len(rows), np.int64)])
    return rows, roles


def _of_table(rows: LongColumns, options: Options | None, notes: list[Note]) -> Survey:
    slices = list(table_slices(rows, options))
    return Survey(notes, slices, sum(part.series for part in slices))


def _of_stream(chunks: Iterable[LongColumns], options: Options) -> Iterator[CurveSource]:
    """Of one long table. Any later chunk may hold more rows of a series, so all must come first."""
    chunks = iter(chunks)
    if (first := next(chunks, None)) is None:
        raise InputError("The table has no rows; give at least one series.")
    if first.ids is None:
        chunks = (
            replace(rows, ids=np.zeros(len(rows), np.int64)) for rows in chain([first], chunks)
        )
    else:
        chunks = chain([first], chunks)
    for rows in regrouped(chunks):
        yield from table_slices(rows, options)


def _arrow_stream(data: Any) -> Iterable[pa.RecordBatch] | None:
    """The batches of a dataset, a scanner or a reader."""
    if not type(data).__module__.startswith("pyarrow") or hasattr(data, "num_rows"):
        return None
    if hasattr(data, "scanner"):
        return data.to_batches(batch_readahead=1, fragment_readahead=1)
    return data.to_batches() if hasattr(data, "to_batches") else data


def _arrow_chunks(batches: Iterable[pa.RecordBatch], options: Options) -> Iterator[LongColumns]:
    """The roles, and the nesting, are those of the first rows."""
    import pyarrow as pa

    def tables() -> Iterator[pa.Table]:
        waiting = []
        for batch in batches:
            waiting.append(batch)
            if sum(b.nbytes for b in waiting) >= _ARROW_BYTES:
                yield pa.Table.from_batches(waiting)
                waiting = []
        if sum(map(len, waiting)):
            yield pa.Table.from_batches(waiting)

    options = replace(options, is_survey=True)
    roles = nesting = None
    row = 0
    for arrow in tables():
        nesting = nesting if row else find_nesting(arrow, options)
        if nesting is None:
            table = long_table(arrow, options)
            table.frame.index += row
        else:
            table = flattened(arrow, nesting, options, first_row=row)
        if roles is None:
            roles = find_roles(table.sample())
            options.notes[:0] = roles.notes
        yield interpretation(table, roles).samples
        row += arrow.num_rows


def _of_collection(data: Any, options: Options) -> Iterator[CurveSource]:
    """Tuples of arrays, readings and tables. Unnamed tables with ids are chunks of one table."""
    known_roles: dict[tuple[str, ...], Roles] = {}
    has_tables = False

    def opened(name: Hashable, content: object, is_named: bool) -> tuple[Hashable, object]:
        nonlocal has_tables
        try:
            if isinstance(content, Reading):
                return name, _prefixed(_columns_of(content), None, name)
            if (
                isinstance(content, RawCurves)
                or type(content) is tuple
                or not (is_table(content) or hasattr(content, "iloc"))
            ):
                return name, content
            has_tables = True
            table = long_table(content, replace(options, notes=[]))
            if len(table.frame) == 0 and tuple(table.names) in known_roles:
                return name, _EMPTY_CHUNK
            rows, roles = _interpreted(table, known_roles.get(tuple(table.names)))
        except InputError as error:
            return name, RawCurves.failed([name], [message_of(error)])
        if rows.ids is None or is_named:
            raw = _prefixed(rows, options, name)
            return name, replace(raw, notes=(*table.options.notes, *raw.notes))
        if roles is not None:
            known_roles[tuple(table.names)] = roles
        options.notes += table.options.notes
        return name, rows

    items = (opened(*item) for item in named_series(data))
    present = (item for item in items if item[1] is not _EMPTY_CHUNK)
    for kind, run in groupby(present, lambda item: _KINDS.get(type(item[1]), "arrays")):
        if kind == "chunks":
            yield from _of_stream((rows for _, rows in run), options)  # type: ignore[misc]
        elif kind == "series":
            yield from (raw for _, raw in run)  # type: ignore[misc]
        else:
            yield from gathered(run)
    if not has_tables:
        _note_idle(options, "a collection of arrays")


_EMPTY_CHUNK = object()
_KINDS: dict[type, str] = {LongColumns: "chunks", RawCurves: "series"}


def _prefixed(rows: LongColumns, options: Options | None, name: Hashable) -> RawCurves:
    """A table that holds one series goes by `name`, and one with several by name:id."""
    raw = curves_of(rows, options, name)
    ids = [name] if len(raw) == 1 else [f"{name}:{series}" for series in raw.ids.tolist()]
    return replace(raw, ids=np.fromiter(ids, object, len(ids)))
