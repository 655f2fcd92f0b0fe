"""The formats whose cells have types, each read by its own library."""

from __future__ import annotations

import csv
import importlib
import io
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from schurcast.data.checks import check_size
from schurcast.errors import InputError, TooLargeError
from schurcast.files.extras import optional
from schurcast.notes import Note
from schurcast.reading.columns.vocabulary import RATE_NAMES, SAMPLE_TIME_NAMES, words_of
from schurcast.reading.formats.memory import from_astropy, parquet_frame
from schurcast.reading.formats.streams import size_of, starts
from schurcast.reading.formats.text import read_text
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table
from schurcast.types import Array

if TYPE_CHECKING:
    import pyarrow as pa

_MAX_SHEET_BYTES = 256 << 20
_MAX_SHEET_CELLS = 10_000_000
_MAX_SHEET_COLUMNS = 5000
_SHEET_ROWS_GLANCED = 200
_FEWEST_SHEET_NUMBERS = 4  # a sheet with fewer among its first rows holds only remarks
_MOST_ARRAY_ROWS = 3  # so few long rows are time, value and error
_MJD_ZERO = 2400000.5
_FITS_BLOCK = 2880  # bytes


def read_spreadsheet(stream: IO[bytes], options: Options) -> Table:
    """As text, so that titles, footers and numbers typed as text are found as in any table."""
    openpyxl = optional("openpyxl", "An xlsx file", "io")
    members = zipfile.ZipFile(stream).infolist()
    if "[Content_Types].xml" not in (entry.filename for entry in members):
        raise InputError(
            "It is an archive within an archive, and only one level is opened. Unpack the outer "
            "one."
        )
    if sum(entry.file_size for entry in members) > _MAX_SHEET_BYTES:
        raise TooLargeError(
            f"Its sheets hold more than {_MAX_SHEET_BYTES >> 20} MiB when unpacked, which is the "
            "limit. Save it as CSV."
        )
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    rows = list(_rows(_chosen_sheet(book, options)))
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MAX_SHEET_CELLS or width > _MAX_SHEET_COLUMNS:
        raise TooLargeError(
            f"Its sheet spans {len(rows):,} rows and {width:,} columns, and the limits are "
            f"{_MAX_SHEET_CELLS:,} cells and {_MAX_SHEET_COLUMNS:,} columns. Delete any stray "
            "cell, or save it as CSV."
        )
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(
        row + [None] * (width - len(row)) for row in rows
    )
    table = read_text(io.BytesIO(text.getvalue().encode()), replace(options, delimiter="\t"))
    table.options = options
    return table


def _chosen_sheet(book: Any, options: Options) -> Any:
    """The one that the caller names or numbers, or else the only one with numbers."""
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is None:
        heads = {
            name: [cell for row in islice(_rows(book[name]), _SHEET_ROWS_GLANCED) for cell in row]
            for name in names
        }
        counts = {name: sum(isinstance(c, int | float) for c in heads[name]) for name in names}
        chosen = [name for name in names if counts[name] >= _FEWEST_SHEET_NUMBERS]
        chosen = chosen or [max(names, key=lambda name: len(heads[name]))]
    else:
        wanted = str(options.sheet).casefold()
        chosen = [name for k, name in enumerate(names, 1) if wanted in (name.casefold(), str(k))][
            :1
        ]
    if len(chosen) != 1:
        listed = ", ".join(chosen or names)
        raise InputError(Note("It has the sheets {names}. Name one with {--sheet=}.", names=listed))
    if len(names) > 1:
        options.note(Note("Read the sheet {name!r}.", name=chosen[0]))
    return book[chosen[0]]


def _rows(sheet: Any) -> Iterator[list[object]]:
    """Those that hold anything, without their blank ends. A sheet's stated size is not trusted."""
    sheet.reset_dimensions()
    for cells in filter(None, sheet.iter_rows(values_only=True)):
        row = [
            (" ".join(cell.split()) or None) if isinstance(cell, str) else cell for cell in cells
        ]
        while row and row[-1] is None:
            row.pop()
        if row:
            yield row


def read_netcdf(stream: IO[bytes], options: Options) -> Table:
    """Variables along one dimension. A cube is no table, and reading/cubes.py opens it."""
    xr = optional("xarray", "A NetCDF file", "cubes")
    optional("netCDF4", "A NetCDF file", "cubes")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "table.nc"
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        with xr.open_dataset(path, engine="netcdf4", decode_coords="all") as stored:
            dataset = stored.squeeze(drop=True).reset_coords(drop=True)
            dataset = dataset[[name for name, values in dataset.items() if values.ndim]]
            if len(dataset.sizes) != 1:
                raise InputError(
                    f"It has the dimensions {dict(dataset.sizes)}, and a table has one. Give a "
                    "cube by itself to search, periods or fit, or pick one series with xarray."
                )
            frame = dataset.to_dataframe().reset_index(drop=not dataset.coords)
    return Table.of(frame, options)


def read_wav(stream: IO[bytes], options: Options) -> Table:
    """Whole-number samples are scaled to a full scale of 1."""
    import pandas as pd
    from scipy.io import wavfile

    rate, samples = wavfile.read(io.BytesIO(stream.read()))
    if samples.dtype.kind in "iu":
        full_scale = 2.0 ** (8 * samples.itemsize - 1)
        # Unsigned samples have their zero at half of their range.
        samples = samples / full_scale - (samples.dtype.kind == "u")
    frame = pd.DataFrame(samples.reshape(len(samples), -1)).rename(
        columns=lambda k: f"channel {k + 1}"
    )
    options.missing = (*options.missing, NONE)  # a clipped sample is no code
    return Table.of(frame, options, rate=float(rate))


def read_mat(stream: IO[bytes], options: Options) -> Table:
    """The longest numeric variables are the columns. A number such as fs is the rate."""
    import pandas as pd
    from scipy.io import loadmat

    if b"MATLAB 7.3" in starts(stream):
        raise InputError("It is a MAT file of version 7.3. Save it with -v7, or as CSV.")
    arrays = dict(_mat_arrays(loadmat(stream, simplify_cells=True)))
    length = max((max(array.shape, default=0) for array in arrays.values()), default=0)
    blocks = {  # (samples, channels)
        path: (array if len(array) == length else array.T).reshape(length, -1)
        for path, array in arrays.items()
        if length in array.shape
    }
    if not blocks:
        raise InputError("It holds no array of real numbers. Check that it is the right file.")
    # A field goes by its own name, unless two structures have it.
    fields = [path.rpartition(".")[2] for path in blocks]
    titles = fields if len(set(fields)) == len(fields) else list(blocks)
    names = [
        title if block.shape[1] == 1 else "" if len(blocks) == 1 else f"{title} {k + 1}"
        for title, block in zip(titles, blocks.values(), strict=True)
        for k in range(block.shape[1])
    ]
    frame = pd.DataFrame(np.hstack(list(blocks.values())).astype(float))
    has_time = options.time or SAMPLE_TIME_NAMES & {name.lower() for name in names}
    return Table(frame, names, options, rate=None if has_time else _mat_rate(arrays, options))


def _mat_arrays(variables: Mapping[str, object], within: str = "") -> Iterator[tuple[str, Array]]:
    """The real numbers, vectors and matrices, by paths such as "recording.fs"."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _mat_arrays(value, f"{within}{name}.")
        elif not isinstance(value, list):  # a cell array
            array = np.asarray(value)
            if array.dtype.kind in "fiub" and array.ndim <= 2:
                yield within + name, array


def _mat_rate(arrays: Mapping[str, Array], options: Options) -> float | None:
    rates = {
        path: float(array)
        for path, array in arrays.items()
        if array.ndim == 0 and 0 < array < np.inf
        if "".join(words_of(path.rpartition(".")[2])) in RATE_NAMES
    }
    if len(set(rates.values())) <= 1:
        return next(iter(rates.values()), None)
    if options.rate is None:
        raise InputError(
            Note(
                "It has several sample rates: {rates}. Give the right one with {--rate=}.",
                rates=" and ".join(f"{path} = {rate:.10g}" for path, rate in rates.items()),
            )
        )
    return None


def read_parquet(stream: IO[bytes], options: Options) -> Table:
    file = optional("pyarrow.parquet", "A Parquet file", "io").ParquetFile(stream)
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    if is_from_astropy(file.schema_arrow):
        stream.seek(0)
        tables = optional("astropy.table", "A table that astropy wrote", "io")
        return from_astropy(tables.Table.read(stream, format="parquet"), options)
    return Table.of(parquet_frame(file.read()), options)


def is_from_astropy(schema: pa.Schema) -> bool:
    """Whether it has times, masks or units that only astropy can put together again."""
    description = (schema.metadata or {}).get(b"table_meta_yaml", b"")
    return b"__serialized_columns__" in description or b"unit:" in description


def read_npy(stream: IO[bytes], options: Options) -> Table:
    import pandas as pd

    major, _ = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject or dtype.kind == "c" or len(shape) not in (1, 2):
        raise InputError(
            f"It holds an array of {dtype} with the shape {shape}; save real numbers in one or "
            "two dimensions."
        )
    # A header may claim more than the file holds, and more than would fit in memory.
    if np.prod(shape, dtype=float) * dtype.itemsize > size_of(stream):
        raise EOFError("its array is incomplete")
    array = np.load(stream, allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return Table.of(pd.DataFrame(array), options)
    if (
        array.ndim == 2
        and len(array) <= _MOST_ARRAY_ROWS < array.shape[1]
        and options.layout is None
    ):
        options.note(
            Note(
                "The array's {count} row(s) were taken as columns (see {--layout=}).",
                count=len(array),
            )
        )
        array = array.T
    frame = pd.DataFrame(array)
    return Table(frame, [""] * frame.shape[1], options)


def read_astropy_text(stream: IO[bytes], options: Options, format: str) -> Table:
    lines = stream.read().decode(errors="replace").splitlines()
    return from_astropy(
        optional("astropy.table", "This format", "io").Table.read(lines, format=format), options
    )


def read_votable(stream: IO[bytes], options: Options) -> Table:
    votable = optional("astropy.io.votable", "A VOTable", "io").parse(
        io.BytesIO(stream.read()), verify="ignore"
    )
    return from_astropy(votable.get_first_table().to_table(use_names_over_ids=True), options)


def read_fits(stream: IO[bytes], options: Options) -> Table:
    """A Kepler, K2 or TESS light curve, or the first table of any other FITS file."""
    fits = optional("astropy.io.fits", "A FITS file", "io")
    if size_of(stream) % _FITS_BLOCK:
        raise EOFError("it ends within a block")
    with fits.open(io.BytesIO(stream.read())) as parts:
        part = next(
            (part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)), None
        )
        if part is None:
            raise InputError("It holds no table. Give a light curve file, which ends in lc.fits.")
        tables = importlib.import_module("astropy.table")
        source = tables.Table(
            tables.Table.read(part, unit_parse_strict="silent"), copy_indices=False
        )
        # astropy writes a Time as two parts of a Julian date, which become a modified one.
        for name in (c.name for c in part.columns if c.coord_type and c.format == "2D"):
            whole, rest = np.asarray(source[name]).T
            source[name] = tables.Column(whole - _MJD_ZERO + rest, unit="d")
        table = from_astropy(source, options)
        table.mission_epoch = part.header.get("BJDREFI")
    return table
