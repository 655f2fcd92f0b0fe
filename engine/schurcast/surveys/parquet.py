"""Parquet files as one table, in slices of whole series that a worker can read by itself."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import Note, about_file
from schurcast.reading.columns.layouts import unfold
from schurcast.reading.columns.roles import Roles, find_roles, is_one_star
from schurcast.reading.formats.folders import with_partition_keys
from schurcast.reading.formats.memory import parquet_frame
from schurcast.reading.formats.streams import File
from schurcast.reading.formats.typed import is_from_astropy
from schurcast.reading.nested import Nesting, find_nesting, flattened, row_ids
from schurcast.reading.options import Options
from schurcast.reading.reader import interpretation
from schurcast.reading.samples import Labels, LongColumns, labels_of
from schurcast.reading.table import SAMPLE_ROWS, SAMPLE_RUNS, Table
from schurcast.surveys.tables import (
    CHUNK_ROWS,
    Census,
    curves_of,
    in_buckets,
    names_of,
    whole_series,
)

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.parquet as pq

_BUFFER_BYTES = 1 << 20
_ROWS_FOR_IDS = 1 << 22  # read at most, to see whether the cells of a column of ids repeat


@dataclass(frozen=True)
class _Part:
    """A file whose footer could be read. `edges`: the first row of each row group, and the end."""

    file: File
    schema: pa.Schema
    edges: tuple[int, ...]
    samples_per_row: float
    first_row: int  # among those of all parts

    @contextmanager
    def opened(self) -> Iterator[pq.ParquetFile]:
        with _opened(self.file) as parquet:
            yield parquet

    def read(
        self,
        parquet: pq.ParquetFile,
        group: int,
        paths: Collection[str] | None = None,
        samples: int | None = None,
    ) -> Iterator[pa.Table]:
        """A row group, some `samples` at a time, with the partition's keys as further columns."""
        import pyarrow as pa

        rows = max(1, int((samples or CHUNK_ROWS) / self.samples_per_row))
        stored = None if paths is None else _stored_paths(parquet, paths)
        with _as_input_error():
            for batch in parquet.iter_batches(rows, [group], stored, use_threads=False):
                table = pa.table(batch).replace_schema_metadata()
                for key, label in self.file.keys:
                    if key not in self.schema.names:
                        table = table.append_column(key, pa.repeat(label, batch.num_rows))
                yield table


@contextmanager
def _as_input_error() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except InputError:
        raise
    except (OSError, pa.ArrowException) as error:
        cause = next(iter(str(error).splitlines()), "")
        raise InputError(
            f"It cannot be read as Parquet ({cause}). Check that it is whole, and that every "
            "worker can reach it."
        ) from None


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    parquet = optional("pyarrow.parquet", "A Parquet file", "io")
    with _as_input_error():
        # Arrow reads a local path itself, without Python's lock.
        stream = file.path if file.path and "://" not in file.path else file.open()
        opened = parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    try:
        yield opened
    finally:
        opened.close(force=True)


def _stored_paths(parquet: pq.ParquetFile, paths: Collection[str]) -> list[str]:
    """Only the leaves that are needed, under the names that Parquet gives the levels of a list."""
    leaves = [parquet.schema.column(k).path for k in range(parquet.metadata.num_columns)]
    plain = {re.sub(r"\.list\.(element|item)\b", "", leaf): leaf for leaf in leaves}
    tops = parquet.schema_arrow.names
    found = [
        plain.get(path) or next((top for top in tops if path.startswith(f"{top}.")), None)
        for path in paths
    ]
    return list(dict.fromkeys(filter(None, found))) or leaves[:1]


@dataclass(frozen=True)
class _Layout:
    """What the columns mean in the parts that have one schema."""

    names: list[str]
    nesting: Nesting | None
    options: Options
    roles: Roles | None = None

    def table(self, arrow: pa.Table, first_row: int, columns: Collection[int] | None) -> Table:
        options = replace(self.options, notes=[])
        if self.nesting is not None:
            return flattened(arrow, self.nesting, options, columns, first_row)
        columns = list(range(len(self.names)) if columns is None else columns)
        frame = parquet_frame(arrow.select([self.names[column] for column in columns]))
        frame = frame.set_axis(columns, axis=1).set_axis(range(first_row, first_row + len(frame)))
        return Table(frame, self.names, options)

    def paths(self, columns: Collection[int]) -> list[str]:
        paths = self.names if self.nesting is None else self.nesting.paths
        return [paths[column] for column in columns]

    def ids(self, part: _Part, parquet: pq.ParquetFile, group: int) -> Iterator[Labels]:
        import pyarrow as pa

        assert self.roles is not None
        assert self.roles.id is not None
        (path,) = self.paths([self.roles.id])
        row = part.first_row + part.edges[group]
        for arrow in part.read(parquet, group, [path], int(CHUNK_ROWS * part.samples_per_row)):
            cells = arrow[path] if self.nesting is None else row_ids(arrow, self.nesting, row)
            yield labels_of(parquet_frame(pa.table({"id": cells}))["id"])
            row += arrow.num_rows


class _Piece(NamedTuple):
    """The rows [first, stop) of a row group."""

    part: _Part
    layout: _Layout
    group: int
    first: int
    stop: int


@dataclass(frozen=True)
class ParquetSlice:
    """Pieces that hold whole series. With a census, a series' rows may be anywhere among them."""

    pieces: tuple[_Piece, ...]
    series: int
    census: Census | None = None

    @property
    def is_portable(self) -> bool:
        return self.census is None and all(piece.part.file.path for piece in self.pieces)

    def batches(self) -> Iterator[RawCurves]:
        layout = self.pieces[0].layout
        notes = list(layout.roles.notes if layout.roles else ())
        chunks = whole_series(
            chunk
            for _, pieces in groupby(self.pieces, lambda piece: id(piece.part))
            for chunk in _chunks(list(pieces), notes)
        )
        for rows in chunks if self.census is None else in_buckets(chunks, self.census):
            raw = curves_of(rows, layout.options)
            yield replace(raw, notes=(*notes, *raw.notes))
            notes.clear()


def _chunks(pieces: list[_Piece], notes: list[Note]) -> Iterator[LongColumns]:
    """Of one part. A row group that cannot be decoded fails the series that it holds."""
    import pyarrow as pa

    part, layout = pieces[0][:2]
    assert layout.roles is not None
    columns = layout.roles.columns
    paths = layout.paths([*columns, 1] if layout.nesting else columns)
    waiting: list[pa.Table] = []
    first_row = 0

    def flushed() -> Iterator[LongColumns]:
        if not waiting:
            return
        arrow = pa.concat_tables(waiting)
        waiting.clear()
        table = layout.table(arrow, first_row + (part.first_row if layout.nesting else 0), columns)
        try:
            yield interpretation(table, layout.roles).samples
        except InputError as error:
            assert layout.roles is not None
            yield _failed(labels_of(table.frame[layout.roles.id]), part, error)
        notes.extend(_of_file(note, part.file) for note in table.options.notes)

    with part.opened() as parquet:
        for _, _, group, first, stop in pieces:
            row = 0
            try:
                for arrow in part.read(parquet, group, paths):
                    if (wanted := arrow[max(first - row, 0) : stop - row]).num_rows:
                        first_row = first_row if waiting else part.edges[group] + max(first, row)
                        waiting.append(wanted)
                    row += arrow.num_rows
                    if sum(map(len, waiting)) * part.samples_per_row >= CHUNK_ROWS / 2:
                        yield from flushed()
                    if row >= stop:
                        break
            except InputError as error:
                yield from flushed()
                start = 0
                for ids in layout.ids(part, parquet, group):
                    if len(lost := ids[max(max(first, row) - start, 0) : max(stop - start, 0)]):
                        yield _failed(lost, part, error)
                    start += len(ids)
        yield from flushed()


def _of_file(note: Note, file: File) -> Note:
    """A note that names a row names its file too."""
    if "row" not in note.fields:
        return note
    return Note("{name}: {note}", warns=note.warns, name=file.name, note=note)


def _failed(ids: Labels, part: _Part, error: InputError) -> LongColumns:
    failures = dict.fromkeys(names_of(ids).tolist(), about_file(part.file.name, error))
    return LongColumns(time=None, value=np.full(len(ids), np.nan), ids=ids, failures=failures)


class Dataset:
    """Reads the files' footers and ids, and finds their layouts.

    Attributes:
        files: Those that make up the table, damaged ones included. Any without ids is left out.
    """

    def __init__(self, files: Sequence[File], options: Options) -> None:
        optional("pyarrow.parquet", "A Parquet file", "io")
        self._damage: list[Note] = []
        self._parts: list[tuple[_Part, _Layout]] = []
        keyed = with_partition_keys(files)
        parts = list(self._footers(keyed))
        by_schema: dict[tuple[str, ...], list[_Part]] = {}
        for part in parts:
            by_schema.setdefault(tuple(part.schema.names), []).append(part)
        layouts = {names: _layout(alike, options) for names, alike in by_schema.items()}
        others = set()
        for part in parts:
            if (layout := layouts[tuple(part.schema.names)]) is None:
                others.add(id(part.file))
            else:
                self._parts.append((part, layout))
        pairs = zip(files, keyed, strict=True)
        self.files = [
            file for file, keyed_file in pairs if self._parts and id(keyed_file) not in others
        ]

    def _footers(self, files: Sequence[File]) -> Iterator[_Part]:
        first_row = 0
        schema = None
        for file in files:
            try:
                with _opened(file) as parquet:
                    metadata = parquet.metadata
                    # Equal schemas are held once.
                    schema = schema if schema == parquet.schema_arrow else parquet.schema_arrow
            except InputError as error:
                self._damage.append(about_file(file.name, error))
                continue
            if metadata.num_rows == 0:
                continue
            groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
            largest = max(groups, key=lambda group: group.num_rows)
            values = max(largest.column(k).num_values for k in range(largest.num_columns))
            edges = np.cumsum([0, *(group.num_rows for group in groups)]).tolist()
            yield _Part(file, schema, tuple(edges), max(1, values / largest.num_rows), first_row)
            first_row += metadata.num_rows

    def sources(self) -> list[ParquetSlice | RawCurves]:
        """Row groups are joined up to a chunk, and cut where the next series starts."""
        census = Census()
        slices: list[ParquetSlice | RawCurves] = []
        everything: list[_Piece] = []
        pieces: list[_Piece] = []
        series = 0
        samples = 0.0
        for piece, starts in self._row_groups(census):
            everything.append(piece)
            if samples >= CHUNK_ROWS and len(starts):
                pieces += [piece._replace(stop=starts[0])] if starts[0] else []
                slices.append(ParquetSlice(tuple(pieces), series))
                piece = piece._replace(first=starts[0])
                pieces = []
                series = samples = 0
            pieces.append(piece)
            series += len(starts)
            samples += (piece.stop - piece.first) * piece.part.samples_per_row
        slices += [ParquetSlice(tuple(pieces), series)] if pieces else []
        if census.is_scattered:
            census.rows = int(sum(piece.stop * piece.part.samples_per_row for piece in everything))
            slices = [ParquetSlice(tuple(everything), len(census.distinct()), census)]
        if self._damage:
            note = Note(
                "{count:,} part(s) cannot be read, and any series that they share with other "
                "parts lacks their samples. The first: {first}",
                warns=True,
                count=len(self._damage),
                first=self._damage[0],
            )
            failed = RawCurves.failed([None] * len(self._damage), self._damage)
            slices.append(replace(failed, notes=(note,)))
        return slices

    def _row_groups(self, census: Census) -> Iterator[tuple[_Piece, list[int]]]:
        """Each with the rows at which a new series starts."""
        for part, layout in self._parts:
            with part.opened() as parquet:
                for group, rows in enumerate(np.diff(part.edges).tolist()):
                    try:
                        chunks = list(layout.ids(part, parquet, group)) if rows else []
                    except InputError as error:
                        where = f"{part.file.name}, row group {group + 1}"
                        self._damage.append(about_file(where, error))
                        continue
                    first = census.rows
                    starts = [census.rows - first + census.add(ids) for ids in chunks]
                    if rows:
                        yield _Piece(part, layout, group, 0, rows), np.concatenate(starts).tolist()


def _layout(parts: list[_Part], options: Options) -> _Layout | None:
    """From a few row groups all over the parts. None if no column names the series."""
    import pyarrow as pa

    groups = [(part, k) for part in parts for k in np.flatnonzero(np.diff(part.edges)).tolist()]
    total = sum(part.edges[-1] * part.samples_per_row for part in parts)
    is_whole = total <= SAMPLE_ROWS and len(groups) <= SAMPLE_RUNS**2
    chosen = np.linspace(0, len(groups) - 1, len(groups) if is_whole else SAMPLE_RUNS)
    chosen = np.unique(chosen.round().astype(int))
    runs = []
    for part, group in (groups[k] for k in chosen):
        with suppress(InputError), part.opened() as parquet:
            samples = SAMPLE_ROWS if is_whole else SAMPLE_ROWS // len(chosen)
            runs.append(next(part.read(parquet, group, samples=samples)))
    if not runs or is_from_astropy(parts[0].schema):
        return None
    try:
        arrow = pa.concat_tables(runs, promote_options="permissive")
    except pa.ArrowException:
        arrow = runs[0]
    # pandas stores an index without a name too. One of whole numbers only counts the rows.
    names = [
        column.name
        for column in arrow.schema
        if not pa.types.is_nested(column.type)
        and not (column.name.startswith("__index_level") and pa.types.is_integer(column.type))
    ]
    layout = _Layout(names, find_nesting(arrow, options), options)
    table = layout.table(arrow, 0, None)
    if not is_whole:
        table.whole_column = lambda column: _long_column(groups, names[column])
    try:
        if layout.nesting is None and (unfold(table) is not None or is_one_star(table)):
            return None
        roles = find_roles(table)
    except InputError:
        if layout.nesting is not None or len(parts) > 1:
            raise
        return None
    return None if roles.id is None else replace(layout, roles=roles)


def _long_column(groups: list[tuple[_Part, int]], name: str) -> pd.Series:
    import pandas as pd

    pieces = []
    for part, group in groups:
        with suppress(InputError), part.opened() as parquet:
            pieces += [parquet_frame(arrow)[name] for arrow in part.read(parquet, group, [name])]
        if sum(map(len, pieces)) > _ROWS_FOR_IDS:
            break
    return pd.concat(pieces)
