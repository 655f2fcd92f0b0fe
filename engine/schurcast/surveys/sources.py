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
from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note, Option, joined, message_of
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.layouts import unfold
from schurcast.reading.columns.names import VALUES
from schurcast.reading.columns.roles import Roles, find_roles, is_one_star
from schurcast.reading.columns.splits import find_split, groups
from schurcast.reading.formats.memory import is_table
from schurcast.reading.joining import long_table
from schurcast.reading.nested import ROW_NUMBER, find_nesting, flattened
from schurcast.reading.options import Options
from schurcast.reading.reader import interpretation
from schurcast.reading.samples import LongColumns, labels_of
from schurcast.reading.table import SAMPLE_ROWS, Table, key_of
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
    if _is_mapping_of_columns(data):
        import pandas as pd

        data = pd.DataFrame(data)
    if is_table(data):
        table = long_table(data, replace(options, is_survey=True))
        return _of_table(_interpreted(table), options, options.notes)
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


def _is_mapping_of_columns(data: object) -> bool:
    """A series in a mapping is a tuple of at most four arrays, and never one long array."""
    if not isinstance(data, Mapping) or not data:
        return False
    shapes = (
        np.shape(cells) if type(cells) is list and cells[4:] else getattr(cells, "shape", ())
        for cells in data.values()
    )
    first = next(shapes)
    is_named = all(isinstance(name, str) for name in data) and any(
        key_of(n) in VALUES for n in data
    )
    return len(first) == 1 and is_named and all(shape == first for shape in shapes)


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


def _interpreted(table: Table, roles: Roles | None = None) -> LongColumns:
    """A star that has an id in each field or filter goes by the first."""
    rows = interpretation(table, roles).samples
    if rows.ids is not None and is_one_star(table):
        rows = replace(rows, ids=rows.ids[np.zeros(len(rows), np.int64)])
    return rows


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
    """The batches of a dataset, a scanner, a reader or an open Parquet file."""
    if not type(data).__module__.startswith("pyarrow") or hasattr(data, "num_rows"):
        return None
    if hasattr(data, "iter_batches"):
        return data.iter_batches()
    if hasattr(data, "fragments"):  # a ParquetDataset
        return data.read().to_batches()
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
    """Tuples of arrays, readings and tables, in any mixture."""
    has_tables = False

    def opened(name: Hashable, content: object, is_named: bool) -> tuple[Hashable, Any]:
        nonlocal has_tables
        if isinstance(content, Reading):
            return name, _prefixed(_columns_of(content), None, name)
        if type(content) is tuple or not is_table(content):
            return name, content
        has_tables = True
        try:
            table = long_table(content, replace(options, notes=[]))
        except InputError as error:
            return name, RawCurves.failed([name], [message_of(error)])
        is_alone = is_named or table.names[:1] == [ROW_NUMBER]
        return name, _one_table(name, table) if is_alone else table

    def kind(item: tuple[Hashable, Any]) -> object:
        return item[1].names if isinstance(item[1], Table) else isinstance(item[1], RawCurves)

    for is_read, run in groupby((opened(*item) for item in named_series(data)), kind):
        if isinstance(is_read, list):
            yield from _of_tables(run, options)
        elif is_read:
            yield from (raw for _, raw in run)
        else:
            yield from (_without_codes(raw, options) for raw in gathered(run))
    if not has_tables:
        _note_idle(replace(options, missing=()), "a collection of arrays")


def _of_tables(named: Iterator[tuple[Hashable, Table]], options: Options) -> Iterator[CurveSource]:
    """Tables with the same columns: the chunks of one long table, or else a series each."""
    head = []
    rows = 0
    for name, table in named:
        head.append((name, table))
        rows += len(table.frame)
        if rows >= SAMPLE_ROWS and len(head) > 1:
            break
    roles = _roles_of_chunks([table for _, table in head if len(table.frame)], options)
    if roles is None:
        yield from (_one_table(name, table) for name, table in chain(head, named))
        return
    options.notes += roles.notes

    def chunks() -> Iterator[LongColumns]:
        for _, table in chain(head, named):
            if len(table.frame):
                yield _interpreted(table, roles)
                options.notes += table.options.notes

    yield from _of_stream(chunks(), options)


def _roles_of_chunks(tables: list[Table], options: Options) -> Roles | None:
    """None without ids, or if tables that cover the same times all have one and the same."""
    import pandas as pd

    if not tables:
        return None
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    whole = Table(frame, tables[0].names, replace(options, notes=[], is_survey=True))
    whole = replace(whole, units=tables[0].units, paths=tables[0].paths)
    try:
        if not whole.paths and unfold(whole) is not None:
            return None
        roles = find_roles(whole.sample())
        rows = interpretation(whole, roles).samples
    except InputError:
        return None
    if roles.id is None or frame[roles.id].nunique() > 1 or rows.time is None:
        return None if roles.id is None else roles
    place = pd.Series(np.repeat(np.arange(len(tables)), [len(table.frame) for table in tables]))
    ticks = np.asarray(getattr(rows.time, "asi8", rows.time), float)
    split = find_split(place, groups(whole, roles.band), ticks, rows.value)
    return None if split is not None and split.overlaps else roles


def _one_table(name: Hashable, table: Table) -> RawCurves:
    try:
        raw = _prefixed(_interpreted(table), table.options, name)
    except InputError as error:
        return RawCurves.failed([name], [message_of(error)])
    return replace(raw, notes=(*table.options.notes, *raw.notes))


def _without_codes(raw: RawCurves, options: Options) -> RawCurves:
    """Arrays come from files too, with their -99.99."""
    if len(raw.value) == 0:
        return raw
    options = replace(options, notes=[])
    series = Segments(raw.lengths[raw.lengths > 0])
    value = without_codes(raw.value, "y", options, ask=False, series=series)
    return replace(raw, value=value, notes=tuple(options.notes)) if value is not raw.value else raw


def _prefixed(rows: LongColumns, options: Options | None, name: Hashable) -> RawCurves:
    """A table that holds one series goes by `name`, and one with several by name:id."""
    raw = curves_of(rows, options, name)
    ids = [name] if len(raw) == 1 else [f"{name}:{series}" for series in raw.ids.tolist()]
    return replace(raw, ids=np.fromiter(ids, object, len(ids)))
