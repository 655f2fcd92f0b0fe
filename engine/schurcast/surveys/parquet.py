"""A survey's Parquet files, in parts that a worker can read by itself, a little at a time."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.surveys.columnar import (
    ROWS_AT_A_TIME,
    ColumnNames,
    find_columns,
    from_long_table,
    from_nested,
    leaf_depths,
)
from schurcast.types import FilePath, Integers

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_SAMPLES_AT_A_TIME = 1 << 17
_BUFFER_BYTES = 1 << 20


def is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    except OSError:
        return False


def parquet_files(path: FilePath) -> list[Path]:
    """The file itself, or those of a folder without its metadata, whose names start with _ or a
    dot.
    """
    path = Path(path).expanduser()
    listed = [path]
    if path.is_dir():
        listed = sorted(
            Path(root, name)
            for root, _, names in os.walk(path)
            for name in names
            if name[0] not in "_."
        )
    if not (files := list(filter(is_parquet, listed))):
        cause = "holds no Parquet data" if path.exists() else "does not exist"
        raise InputError(
            f"{path} {cause}. Give a Parquet file or folder, or open other files with "
            "schurcast.read."
        )
    return files


@contextmanager
def opened(path: Path) -> Iterator[pq.ParquetFile]:
    parquet = optional("pyarrow.parquet", "A Parquet file", "io")
    try:
        with parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (OSError, importlib.import_module("pyarrow").ArrowException) as error:
        cause = next(iter(str(error).splitlines()), "")
        raise InputError(
            f"{path} cannot be read as Parquet ({cause}). Check that it is whole, and that every "
            "worker can reach it."
        ) from None


@dataclass(frozen=True)
class ParquetPart:
    """The rows [first, stop) of a file, which hold whole series."""

    path: Path
    columns: ColumnNames
    first: int
    stop: int
    series: int
    is_nested: bool
    first_number: int = 0  # names series that have no id
    read_long: Callable[[pa.Table], RawCurves] | None = None

    def batches(self) -> Iterator[RawCurves]:
        import pyarrow as pa

        if self.is_nested:
            number = self.first_number
            for batch in self._record_batches():
                yield from_nested(batch, self.columns, number)
                number += batch.num_rows
            return
        waiting: list[pa.RecordBatch] = []
        for batch in self._record_batches():
            # The last series may go on in the next batch.
            last_start = _run_starts(batch.column(self.columns.id))[-1] if self.columns.id else 0
            if last_start:
                yield self._long(pa.Table.from_batches([*waiting, batch.slice(0, last_start)]))
                waiting = []
            waiting.append(batch.slice(last_start))
        yield self._long(pa.Table.from_batches(waiting))

    def _long(self, table: pa.Table) -> RawCurves:
        raw = self.read_long(table) if self.read_long else from_long_table(table, self.columns)
        return (
            raw if self.columns.id else replace(raw, ids=np.array([self.path.stem], dtype=object))
        )

    def _record_batches(self) -> Iterator[pa.RecordBatch]:
        with opened(self.path) as file:
            ends = _group_ends(file)
            groups = range(
                np.searchsorted(ends, self.first, "right"), np.searchsorted(ends, self.stop) + 1
            )
            row = int(np.append(0, ends)[groups[0]])
            size = _SAMPLES_AT_A_TIME
            if self.is_nested:
                metadata = file.metadata.row_group(groups[0])
                values = max(metadata.column(k).num_values for k in range(metadata.num_columns))
                size = int(np.clip(size * metadata.num_rows / max(values, 1), 1, ROWS_AT_A_TIME))
            wanted = None if self.read_long else _stored_paths(file, self.columns)
            for batch in file.iter_batches(size, list(groups), wanted, use_threads=False):
                first, stop = max(self.first - row, 0), min(self.stop - row, batch.num_rows)
                if first < stop:
                    yield batch.slice(first, stop - first)
                if (row := row + batch.num_rows) >= self.stop:
                    return


@dataclass(frozen=True)
class ScatteredParquet:
    """Long files in which the rows of a series are not together. They must be read whole."""

    paths: Sequence[Path]
    columns: ColumnNames
    series: int
    read_long: Callable[[pa.Table], RawCurves] | None = None

    def batches(self) -> Iterator[RawCurves]:
        import pyarrow as pa

        tables = []
        for path in self.paths:
            with opened(path) as file:
                tables.append(
                    file.read(None if self.read_long else _stored_paths(file, self.columns))
                )
        table = pa.concat_tables(tables, promote_options="permissive")
        yield self.read_long(table) if self.read_long else from_long_table(table, self.columns)


def parquet_parts(
    paths: Sequence[Path],
    named: ColumnNames,
    option: str = "{}_col=",
    read_long: Callable[[pa.Table], RawCurves] | None = None,
) -> list[ParquetPart | ScatteredParquet]:
    """About one part per row group. Reads the files' metadata, and the ids of long ones."""
    import pyarrow as pa
    import pyarrow.compute as pc

    parts: list[ParquetPart] = []
    names: list[pa.Array] = []
    number = 0
    for path in paths:
        with opened(path) as file:
            depths = leaf_depths(file.schema_arrow)
            columns = named if read_long else find_columns(depths, named, option)
            edges = np.append(0, _group_ends(file))
            is_nested = read_long is None and depths[str(columns.time)] > 0
            if is_nested:
                before = edges = np.unique(edges)
            else:
                starts = _series_starts(file, columns.id, names)
                before = np.unique(np.searchsorted(starts, edges))
                edges = np.append(starts, edges[-1])[before]
        for k in range(len(edges) - 1):
            count = int(before[k + 1] - before[k])
            parts.append(
                ParquetPart(
                    path,
                    columns,
                    int(edges[k]),
                    int(edges[k + 1]),
                    count,
                    is_nested,
                    number,
                    read_long,
                )
            )
            number += count
    if names:
        distinct = len(pc.unique(pa.chunked_array([name.cast(names[0].type) for name in names])))
        if distinct < sum(map(len, names)):
            return [ScatteredParquet(paths, parts[0].columns, distinct, read_long)]
    return list(parts)


def _group_ends(file: pq.ParquetFile) -> Integers:
    return np.cumsum(
        [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)], dtype=np.int64
    )


def _stored_paths(file: pq.ParquetFile, columns: ColumnNames) -> list[str]:
    """Only the leaves that are needed, under the names that Parquet gives the levels of a list."""
    paths = (file.schema.column(k).path for k in range(file.metadata.num_columns))
    stored = {re.sub(r"\.list\.(element|item)\b", "", path): path for path in paths}
    needed = [name for name in columns if name]
    return (
        [stored[name] for name in needed]
        if stored.keys() >= set(needed)
        else file.schema_arrow.names
    )


def _plain(ids: pa.Array) -> pa.Array:
    return ids.dictionary_decode() if hasattr(ids, "indices") else ids


def _run_starts(ids: pa.Array) -> Integers:
    import pyarrow.compute as pc

    ids = _plain(ids)
    changes = pc.not_equal(ids[1:], ids[:-1]).fill_null(False).to_numpy(zero_copy_only=False)
    return np.append(0, np.flatnonzero(changes) + 1)


def _series_starts(file: pq.ParquetFile, id_column: str | None, names: list[pa.Array]) -> Integers:
    """The first row of each run of one id. The ids are added to `names`."""
    if id_column is None:
        return np.zeros(min(1, file.metadata.num_rows), np.int64)
    starts, row, last = [np.empty(0, np.int64)], 0, None
    for batch in file.iter_batches(_SAMPLES_AT_A_TIME, columns=[id_column], use_threads=False):
        ids = _plain(batch.column(0))
        own = _run_starts(ids)[int(ids[0] == last) :]
        starts.append(row + own)
        names.append(ids.take(own))
        row, last = row + len(ids), ids[-1]
    return np.concatenate(starts)
