"""One long `Table`: from lists of samples, from a partition and its keys, or from several files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import Note, about_file
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.names import FILE, VELOCITIES, known_source
from schurcast.reading.formats.detect import read_table
from schurcast.reading.formats.folders import are_parts, with_partition_keys
from schurcast.reading.formats.memory import parquet_frame, table_in_memory
from schurcast.reading.formats.streams import File
from schurcast.reading.nested import Nesting, find_nesting, flattened
from schurcast.reading.options import NONE, Options
from schurcast.reading.samples import Labels, LongColumns, labels_of
from schurcast.reading.table import Table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# Several files are several instruments if their spans overlap by this share, or if a few of them
# lie this many standard deviations apart. Both are guesses.
_INSTRUMENT_OVERLAP = 0.2
_INSTRUMENT_DISTANCE = 10


def long_table(data: Any, options: Options) -> Table:
    """Of any frame or table in memory. Arrow's lists are flattened without a copy in pandas."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and any(dtype.is_nested() for dtype in data.collect_schema().dtypes()):
        data = data.lazy().collect().to_arrow()
    if type(data).__module__.startswith("pyarrow"):
        import pyarrow as pa

        data = data.to_table() if hasattr(data, "to_table") else pa.table(data)
        if (table := _from_nested(data, options)) is not None:
            return table
    return _without_lists(table_in_memory(data, options))


def _from_nested(arrow: pa.Table, options: Options) -> Table | None:
    nesting = find_nesting(arrow, options)
    return None if nesting is None else flattened(arrow, nesting, options)


def _without_lists(table: Table) -> Table:
    """Flattens a table whose cells are lists of samples, and blanks any other lists."""
    lists = [
        column
        for column, dtype in table.frame.dtypes.items()
        if dtype.kind == "O" and _holds_lists(table.frame[column])
    ]
    if not lists:
        return table
    pa = optional("pyarrow", "A table of lists", "io")
    arrow = pa.table([pa.array(cells) for _, cells in table.frame.items()], names=table.names)
    if (nested := _from_nested(arrow, table.options)) is not None:
        places = {name: column for column, name in enumerate(table.names)}
        nested.units = {
            c: table.units.get(places.get(n, -1), "") for c, n in enumerate(nested.names)
        }
        return nested
    if any(pa.types.is_struct(kind) for kind in arrow.schema.types):
        flat = arrow.flatten()
        frame = parquet_frame(flat.rename_columns(Nesting(tuple(flat.schema.names)).names))
        return _without_lists(Table.of(frame, table.options))
    return replace(table, frame=table.frame.drop(columns=lists))


def _holds_lists(cells: pd.Series) -> bool:
    import pandas as pd

    if isinstance(cells.dtype, pd.CategoricalDtype | pd.StringDtype):
        return False
    first = next((cell for cell in cells.array if pd.isna(cell) is not True), None)
    return hasattr(first, "__len__") and not isinstance(first, str | bytes | tuple)


def _with_columns(table: Table, labels: Iterable[tuple[str, object]]) -> Table:
    for name, label in labels:
        if name not in table.names:
            table.frame[len(table.names)] = label
            table = replace(table, names=[*table.names, name])
    return table


def joined_table(files: Iterable[File], options: Options, where: str = "") -> tuple[Table, str]:
    """The rows of several files, with the keys of their partitions; and a name for them."""
    tables = []
    read = []
    for file in files:
        try:
            tables.append(_without_lists(read_table(file, options)))
        except InputError as error:
            raise type(error)(about_file(file.name, error)) from None
        read.append(file)
    if not tables:
        raise InputError(f"There are no files in {where}. Check the path.")
    if len(tables) == 1:
        return tables[0], read[0].name
    if are_parts(read):
        # Files that are only named like parts may each be a series, which their labels then tell.
        tables = [
            _with_columns(table, [*file.keys, (FILE, str(PurePath(file.name).with_suffix("")))])
            for table, file in zip(tables, with_partition_keys(read), strict=True)
        ]
    table = _joined(tables, [file.name for file in read])
    table.files = [] if are_parts(read) else table.files
    return table, f"{read[0].name} and others"


def _joined(tables: list[Table], names: list[str]) -> Table:
    import pandas as pd

    first = tables[0]
    for table, name in zip(tables, names, strict=True):
        is_alike = table.keys == first.keys and table.decimal == first.decimal
        if not is_alike or table.mission_epoch != first.mission_epoch:
            raise InputError(
                f"{name} has other columns than {names[0]}, so they are not one series. Give "
                "them one at a time, or to search."
            )
    if first.mission_epoch is not None:
        text = "Each file's fluxes were divided by their median, because its aperture is its own."
        first.options.note(Note(text))
        fluxes = [key for key in first.keys if key.rpartition("_")[2] == "flux"]
        for table in tables:
            for columns in (first.named([key, f"{key}_err"]) for key in fluxes):
                table.frame = table.frame.astype(dict.fromkeys(columns, float))
                table.frame[columns] /= table.frame[columns[0]].median()
    return replace(
        first,
        frame=pd.concat([table.frame for table in tables], ignore_index=True),
        files=[(name, len(table.frame)) for name, table in zip(names, tables, strict=True)],
        _numbers={},
    )


def files_as_instruments(table: Table, samples: LongColumns) -> Labels | None:
    """Each row's file, if they hold velocities, overlap in time, or lie far apart in level."""
    import pandas as pd

    time = samples.time
    is_declined = NONE in table.options.given
    if len(table.files) < 2 or time is None or table.mission_epoch is not None or is_declined:
        return None
    names, rows = zip(*table.files, strict=True)
    stems = [PurePath(name).name.partition(".")[0] for name in names]
    labels = pd.Series(np.repeat(stems if len(set(stems)) == len(stems) else names, rows))
    value = without_codes(samples.value, "", replace(table.options, notes=[]), ask=False)
    frame = pd.DataFrame({"t": getattr(time, "asi8", time), "y": value, "file": labels})
    files = frame[~pd.isna(time)].dropna().groupby("file")
    ends = files["t"].agg(["min", "max"]).sort_values("min").to_numpy(float)
    if not 1 < len(ends) <= min(RULES.MAX_BANDS, len(value) / 4):
        return None
    shared = np.maximum.accumulate(ends[:-1, 1]) - ends[1:, 0]
    overlap = (shared > _INSTRUMENT_OVERLAP * np.diff(ends[1:])[:, 0]).any()
    spread = np.ptp(files["y"].median().to_numpy())
    are_apart = len(ends) < 4 and spread > _INSTRUMENT_DISTANCE * files["y"].std().max()
    if not (known_source(table).name == VELOCITIES or overlap or are_apart):
        return None
    table.options.note(Note("Each file is taken as an instrument: a band of its own."))
    return labels_of(labels)
