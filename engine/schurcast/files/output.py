"""Tables for programs. A file appears whole or not at all."""

from __future__ import annotations

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.files.netcdf import table_dataset, write_netcdf
from schurcast.types import FilePath

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

TABLE_FORMATS = (".csv", ".tsv", ".txt", ".json", ".parquet", ".nc", "")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_ROWS_AT_A_TIME = 1 << 16


def check_writable(path: FilePath) -> Path:
    """Before the work is done, so that none is lost."""
    path = Path(path).expanduser()
    if path.is_dir():
        cause = "it is a folder"
    elif not path.parent.is_dir():
        cause = f"the folder {path.parent} does not exist"
    elif not os.access(path if path.exists() else path.parent, os.W_OK):
        cause = "permission is denied"
    else:
        return path
    raise InputError(f"Cannot write {path}: {cause}. Choose another path.")


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another path."
        ) from None


@contextmanager
def atomic(path: FilePath) -> Iterator[IO[bytes]]:
    path = check_writable(path)
    with writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device
            with path.open("wb") as stream:
                yield stream
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def in_use(path: Path) -> Iterator[None]:
    """Refuses a second run on one output. The system frees the lock of a run that is killed."""
    from filelock import FileLock, Timeout

    if path.exists() and not path.is_file():  # a pipe or a device
        yield
        return
    target = path.resolve()
    lock = FileLock(target.with_name(f".{target.name[:100]}.lock"), blocking=False)
    try:
        with writing(path), suppress(Timeout):
            lock.acquire()
        if not lock.is_locked:
            raise InputError(
                f"Another run is writing {path}. Wait until it ends, or choose another path."
            )
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):  # Windows deletes it on release
                os.unlink(lock.lock_file)
            lock.release()


def table_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_FORMATS:
        raise InputError(
            f"Cannot write a table as {suffix}; end the name in .csv, .tsv, .json, .parquet or .nc."
        )
    if suffix == ".parquet":
        optional("pyarrow", "A Parquet file", "io")
    if suffix == ".nc":
        for library in ("xarray", "netCDF4"):
            optional(library, "A NetCDF file", "cubes")
    return suffix


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescaped(cells: pd.Series) -> pd.Series:
    """Text as it was before `to_csv` wrote it."""
    # The accessor .str would tie each part into a cycle, which only the collector frees.
    return cells.replace(rf"^'(?={_FORMULA.pattern})", "", regex=True).astype("string")


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, dtype in frame.dtypes.items() if dtype.kind in "OU"]


def to_csv(frame: pd.DataFrame, header: bool = True, delimiter: str = ",") -> bytes:
    # An object column keeps its type, or pandas would make floats of whole numbers beside a None.
    escape = np.frompyfunc(_as_text, 1, 1)
    safe = frame.assign(
        **{name: escape(frame[name].astype(object)) for name in _text_columns(frame)}
    )
    # With this line end, cells that hold either of its characters are quoted.
    text = safe.rename(columns=_as_text).to_csv(
        index=False, header=header, sep=delimiter, lineterminator="\r\n"
    )
    parts = text.split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts).encode(errors="replace")


def to_csv_in_bulk(frame: pd.DataFrame, header: bool = True) -> bytes:
    """The cells of `to_csv`, ten times as fast and without Python's lock, where Arrow is installed.

    Arrow spells some exponents otherwise, such as 1e-7 for 1e-07.
    """
    if find_spec("pyarrow") is None or any(dtype.kind not in "fiuOU" for dtype in frame.dtypes):
        return to_csv(frame, header)
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        columns = [pa.array(cells, from_pandas=True) for _, cells in frame.items()]
    except (pa.ArrowException, OverflowError, UnicodeError):  # ids of several types
        return to_csv(frame, header)

    def text(cells: pa.Array) -> pa.Array:
        words = cells.cast(pa.string())
        if pa.types.is_floating(cells.type):
            # A whole float keeps its ".0", by which a reader tells the column's type.
            if pc.any(pc.equal(pc.floor(cells), cells)).as_py():
                is_bare = pc.utf8_is_decimal(pc.utf8_ltrim(words, "-"))
                words = pc.if_else(is_bare, pc.binary_join_element_wise(words, ".0", ""), words)
        elif not pa.types.is_integer(cells.type):
            encoded = words.dictionary_encode()
            distinct = pc.replace_substring_regex(
                encoded.dictionary, f"^({_FORMULA.pattern})", r"'\1"
            )
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(distinct, '"', '""'), '"', ""
            )
            needs_quotes = pc.match_substring_regex(distinct, r'[",\r\n]')
            words = pc.if_else(needs_quotes, quoted, distinct).take(encoded.indices)
        return words.fill_null("")

    if not all(pa.types.is_primitive(c.type) or "string" in str(c.type) for c in columns):
        return to_csv(frame, header)
    lines = pc.binary_join_element_wise(*(text(_unchunked(cells)) for cells in columns), ",")
    body = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0]
    return to_csv(frame[:0]) * header + body.as_buffer().to_pybytes() + b"\n" * bool(len(frame))


def _unchunked(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    return cells.combine_chunks() if hasattr(cells, "chunks") else cells


def _json_records(frame: pd.DataFrame) -> Iterator[str]:
    is_number = frame.notna() & ~frame.isin([float("inf"), -float("inf")])

    def encoded(value: object) -> str:
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    for row in frame.astype(object).where(is_number, None).to_dict("records"):
        yield json.dumps(row, default=encoded)


def _write_parquet(frames: Iterator[pd.DataFrame], stream: IO[bytes]) -> None:
    """The first frame sets the types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (
        pa.Table.from_pandas(
            frame.astype(dict.fromkeys(_text_columns(frame), "string")), preserve_index=False
        )
        for frame in frames
    )
    first = next(tables)
    with pq.ParquetWriter(stream, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def write_tables(frames: Iterable[pd.DataFrame], path: FilePath) -> None:
    """One table from one or more parts, of which only one is in memory at a time."""
    suffix = table_format(path)
    with atomic(path) as stream:
        if suffix == ".parquet":
            _write_parquet(iter(frames), stream)
        elif suffix == ".nc":
            write_netcdf(table_dataset(frames), stream)
        elif suffix == ".json":
            stream.write(b"[")
            for number, record in enumerate(chain.from_iterable(map(_json_records, frames))):
                stream.write((",\n " * bool(number) + record).encode())
            stream.write(b"]\n")
        else:
            for number, frame in enumerate(frames):
                stream.write(to_csv(frame, number == 0, "\t" if suffix == ".tsv" else ","))


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    firsts = range(0, max(1, len(frame)), _ROWS_AT_A_TIME)
    write_tables((frame[first : first + _ROWS_AT_A_TIME] for first in firsts), path)


def read_table(path: Path) -> pd.DataFrame:
    """One that `write_tables` wrote, with its ids as they were."""
    import pandas as pd

    suffix = table_format(path)
    try:
        if suffix == ".nc":
            import xarray as xr

            dataset = xr.load_dataset(path)
            firsts = dataset.isel(rank=0, term=0, missing_dims="ignore")
            rows = firsts.to_dataframe(list(firsts["period"].dims)).reset_index()
            return rows if "unique_id" in rows else rows.assign(unique_id=np.arange(len(rows)))
        if suffix == ".parquet":
            return pd.read_parquet(path, dtype_backend="numpy_nullable")
        if suffix == ".json":
            return pd.DataFrame(json.loads(path.read_bytes()), dtype=object)
        rows = pd.read_csv(
            path,
            sep="\t" if suffix == ".tsv" else ",",
            dtype={"unique_id": object},
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
        )
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read {path} as a table of results: {error}") from None
    return rows.assign(unique_id=unescaped(rows["unique_id"])) if "unique_id" in rows else rows
