"""Tells a file's format from its first bytes, and reads it with that format's library."""

import csv
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from schurcast.data.checks import check_size
from schurcast.data.frames import LongFrame, is_frame
from schurcast.errors import InputError, TooLargeError
from schurcast.files.extras import optional
from schurcast.notes import Note
from schurcast.reading.formats.encodings import as_utf8
from schurcast.reading.formats.streams import Source, readable, size_of, starts, unpacked
from schurcast.reading.formats.text import read_text
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


_MAX_SHEET_BYTES, _MAX_SHEET_CELLS, _MAX_SHEET_COLUMNS = 256 << 20, 10_000_000, 5000
_RATE_NAMES = ("fs", "sr", "rate", "samplerate", "sample_rate", "sampling_rate")


def _spreadsheet(stream: IO[bytes], options: Options) -> Table:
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
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is None:
        heads = {
            name: [cell for row in islice(_rows(book[name]), 200) for cell in row] for name in names
        }
        chosen = [
            name
            for name in names
            if sum(isinstance(cell, int | float) for cell in heads[name]) >= 4
        ]
        chosen = chosen or [max(names, key=lambda name: len(heads[name]))]
    else:
        chosen = [
            n
            for k, n in enumerate(names, 1)
            if str(options.sheet).casefold() in (n.casefold(), str(k))
        ][:1]
    if len(chosen) != 1:
        raise InputError(
            Note(
                "It has the sheets {names}. Name one with {--sheet=}.",
                names=", ".join(chosen or names),
            )
        )
    if len(names) > 1:
        options.note(Note("Read the sheet {name!r}.", name=chosen[0]))
    rows = list(_rows(book[chosen[0]]))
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
    own = replace(options, delimiter="\t")
    table = read_text(io.BytesIO(text.getvalue().encode()), own)
    table.options = options
    return table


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


def _wav(stream: IO[bytes], options: Options) -> Table:
    """Whole-number samples are scaled to a full scale of 1."""
    import pandas as pd
    from scipy.io import wavfile

    rate, samples = wavfile.read(io.BytesIO(stream.read()))
    if samples.dtype.kind in "iu":
        full_scale = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
    frame = pd.DataFrame(samples.reshape(len(samples), -1)).rename(
        columns=lambda k: f"channel {k + 1}"
    )
    options.missing = (*options.missing, NONE)  # a clipped sample is no code
    return Table.of(frame, options, rate=float(rate))


def _mat(stream: IO[bytes], options: Options) -> Table:
    """The longest numeric variables are the columns. A number such as fs is the rate."""
    import pandas as pd
    from scipy.io import loadmat

    if b"MATLAB 7.3" in starts(stream):
        raise InputError("It is a MAT file of version 7.3. Save it with -v7, or as CSV.")
    variables: dict[str, Any] = {}
    for name, value in loadmat(stream, simplify_cells=True).items():
        variables |= value if isinstance(value, dict) else {name: value}
    arrays = {
        name: a
        for name, value in variables.items()
        if (a := np.asarray(value)).dtype.kind in "fiub" and a.ndim <= 2
    }
    rate = next(
        (float(a) for name, a in arrays.items() if a.ndim == 0 and name.lower() in _RATE_NAMES),
        None,
    )
    length = max((max(a.shape, default=0) for a in arrays.values()), default=0)
    blocks = {
        name: (a if len(a) == length else a.T).reshape(length, -1)
        for name, a in arrays.items()
        if length in a.shape
    }
    if not blocks:
        raise InputError("It holds no array of real numbers. Check that it is the right file.")
    names = [
        name if block.shape[1] == 1 else "" if len(blocks) == 1 else f"{name} {k + 1}"
        for name, block in blocks.items()
        for k in range(block.shape[1])
    ]
    has_time = {"t", "time"} & {name.lower() for name in names}
    return Table(
        pd.DataFrame(np.hstack(list(blocks.values())).astype(float)),
        names,
        options,
        rate=None if has_time else rate,
    )


def _parquet(stream: IO[bytes], options: Options) -> Table:
    file = optional("pyarrow.parquet", "A Parquet file", "io").ParquetFile(stream)
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    return Table.of(parquet_frame(file.read()), options)


def parquet_frame(table: "pa.Table") -> "pd.DataFrame":
    return _with_index(table.to_pandas(date_as_object=False))


def _with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    has_index = any(frame.index.names) or frame.index.dtype.kind == "M"
    return frame.reset_index(drop=not has_index)


def _npy(stream: IO[bytes], options: Options) -> Table:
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
    if np.prod(shape, dtype=float) * dtype.itemsize > size_of(stream):
        raise EOFError("its array is incomplete")
    array = np.load(stream, allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return Table.of(pd.DataFrame(array), options)
    if array.ndim == 2 and len(array) <= 3 < array.shape[1] and options.layout is None:
        options.note(
            Note(
                "The array's {count} row(s) were taken as columns (see {--layout=}).",
                count=len(array),
            )
        )
        array = array.T
    frame = pd.DataFrame(array)
    return Table(frame, [""] * frame.shape[1], options)


def _from_astropy(table: Any, options: Options) -> Table:
    plain = importlib.import_module("astropy.table").Table(masked=False)
    units: dict[int, str] = {}
    for name in (name for name in table.colnames if len(table[name].shape) == 1):
        column, unit = table[name], str(getattr(table[name], "unit", None) or "")
        if hasattr(column, "jd1"):  # a Time keeps its own day count, such as a mission's
            column, unit = (column.value, "d") if "jd" in column.format else (column.datetime64, "")
        units[len(units)], plain[name] = unit, column
    return Table.of(plain.to_pandas(index=False), options, units=units)


def is_table(data: object) -> bool:
    return is_frame(data) or hasattr(data, "colnames")


def table_in_memory(data: Any, options: Options) -> Table:
    if hasattr(data, "colnames"):
        return _from_astropy(data, options)
    if hasattr(data, "iloc"):
        return Table.of(_with_index(data), options)
    import pandas as pd

    frame = LongFrame(data, None)
    is_dated = {name: dtype.is_temporal() for name, dtype in frame.frame.schema.items()}
    return Table.of(
        pd.DataFrame(
            {
                name: frame.times(name) if dated else frame.labels(name)
                for name, dated in is_dated.items()
            }
        ),
        options,
    )


def _astropy_text(stream: IO[bytes], options: Options, format: str) -> Table:
    lines = stream.read().decode(errors="replace").splitlines()
    return _from_astropy(
        optional("astropy.table", "This format", "io").Table.read(lines, format=format), options
    )


def _votable(stream: IO[bytes], options: Options) -> Table:
    votable = optional("astropy.io.votable", "A VOTable", "io").parse(
        io.BytesIO(stream.read()), verify="ignore"
    )
    return _from_astropy(votable.get_first_table().to_table(use_names_over_ids=True), options)


def _fits(stream: IO[bytes], options: Options) -> Table:
    """A Kepler, K2 or TESS light curve, or the first table of any other FITS file."""
    fits = optional("astropy.io.fits", "A FITS file", "io")
    if size_of(stream) % 2880:
        raise EOFError("it ends within a block")
    with fits.open(io.BytesIO(stream.read())) as parts:
        part = next(
            (part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)), None
        )
        if part is None:
            raise InputError("It holds no table. Give a light curve file, which ends in lc.fits.")
        table = _from_astropy(
            importlib.import_module("astropy.table").Table.read(part, unit_parse_strict="silent"),
            options,
        )
        table.mission_epoch = part.header.get("BJDREFI")
    return table


_Reader = Callable[[IO[bytes], Options], Table]
# By what a file starts with. Text formats are looked for once the text is in UTF-8.
_BINARY_FORMATS: dict[bytes, tuple[str, _Reader]] = {
    rb"PK\x03\x04": ("xlsx", _spreadsheet),
    rb"PAR1": ("Parquet", _parquet),
    rb"\x93NUMPY": ("npy", _npy),
    rb"SIMPLE  =": ("FITS", _fits),
    rb"(?s)(RIFF|RIFX|RF64)....WAVE": ("WAV", _wav),
    rb"MATLAB \d": ("MAT", _mat),
}
_TEXT_FORMATS: dict[bytes, tuple[str, _Reader]] = {
    rb"# %ECSV": ("ECSV", partial(_astropy_text, format="ascii.ecsv")),
    rb"(?s)\s*<.*?<?VOTABLE": ("VOTable", _votable),
    rb"(\\.*\n|[ \r]*\n)*(\|.*\|[ \r]*\n)+[^|]": (
        "IPAC",
        partial(_astropy_text, format="ascii.ipac"),
    ),
}


def _format(
    stream: IO[bytes], formats: dict[bytes, tuple[str, _Reader]]
) -> tuple[str, _Reader] | None:
    head = starts(stream, 1 << 16)
    return next((found for pattern, found in formats.items() if re.match(pattern, head)), None)


def read_table(source: Source, options: Options) -> Table:
    with ExitStack() as stack, readable():
        stream = unpacked(source, stack)
        if starts(stream, 4) == b"\xd0\xcf\x11\xe0":
            raise InputError("It is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if (found := _format(stream, _BINARY_FORMATS)) is None:
            stream = as_utf8(stream, options, stack)
            if (found := _format(stream, _TEXT_FORMATS)) is None:
                return read_text(stream, options)
        name, reader = found
        try:
            with warnings.catch_warnings(action="ignore"):
                return reader(stream, options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # these libraries share no base class for a bad file
            cause = next(iter(str(error).splitlines()), type(error).__name__)
            raise InputError(
                f"It is a truncated or damaged {name} file ({cause}). Download or save it again."
            ) from None
