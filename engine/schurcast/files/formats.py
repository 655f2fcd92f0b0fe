"""Tells a file's format from its first bytes, and reads it with that format's library."""

import importlib
import io
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from schurcast.errors import InputError
from schurcast.files.encodings import as_utf8
from schurcast.files.options import Options
from schurcast.files.sources import Source, check_size, readable, size_of, starts, unpacked
from schurcast.files.table import Table
from schurcast.files.text import read_text

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def optional(module: str, purpose: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}; install the extra schurcast[{extra}]."
        ) from None


def _spreadsheet(stream: IO[bytes], options: Options) -> Table:
    """As text, so that titles, footers and numbers typed as text are found as in any table."""
    import pandas as pd

    optional("openpyxl", "An xlsx file", "io")
    check_size(sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()))
    sheets = pd.read_excel(
        stream,
        sheet_name=None,
        header=None,
        dtype=object,
        engine="openpyxl",
        keep_default_na=False,
        na_values=[""],
    )
    names = list(sheets)
    if options.sheet is None:
        numbers = {
            n: sum(isinstance(cell, int | float) for cell in s.head(200).stack().dropna())
            for n, s in sheets.items()
        }
        chosen = [name for name in names if numbers[name] >= 4] or [
            max(names, key=lambda name: sheets[name].size)
        ]
    else:
        chosen = [
            n
            for k, n in enumerate(names, 1)
            if str(options.sheet).casefold() in (n.casefold(), str(k))
        ][:1]
    if len(chosen) != 1:
        raise InputError(f"It has the sheets {', '.join(chosen or names)}. Name one with --sheet.")
    if len(names) > 1:
        options.note(f"Read the sheet {chosen[0]!r}.")
    text = (
        sheets[chosen[0]]
        .map(lambda cell: " ".join(cell.split()) if isinstance(cell, str) else cell)
        .to_csv(sep="\t", header=False, index=False)
    )
    own = replace(options, delimiter="\t")
    table = read_text(io.BytesIO(text.encode()), own)
    table.options = options
    return table


def _parquet(stream: IO[bytes], options: Options) -> Table:
    file = optional("pyarrow.parquet", "A Parquet file", "io").ParquetFile(stream)
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    return Table.of(parquet_frame(file.read()), options)


def parquet_frame(table: "pa.Table") -> "pd.DataFrame":
    frame = table.to_pandas(date_as_object=False)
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
        options.note(f"The array's {len(array)} row(s) were taken as columns (see --layout).")
        array = array.T
    frame = pd.DataFrame(array)
    return Table(frame, [""] * frame.shape[1], options)


def _from_astropy(table: Any, options: Options) -> Table:
    table = table[[name for name in table.colnames if len(table[name].shape) == 1]]
    units = {
        k: str(getattr(column, "unit", None) or "") for k, column in enumerate(table.itercols())
    }
    return Table.of(table.to_pandas(index=False), options, units=units)


def _ecsv(stream: IO[bytes], options: Options) -> Table:
    lines = stream.read().decode(errors="replace").splitlines()
    return _from_astropy(
        optional("astropy.table", "An ECSV file", "io").Table.read(lines, format="ascii.ecsv"),
        options,
    )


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
    names = [name.upper() for name in table.names]
    if "TIME" in names and table.mission_epoch is not None:
        table.units[names.index("TIME")] = "d"
    quality = next(
        (names.index(name) for name in ("QUALITY", "SAP_QUALITY") if name in names), None
    )
    if (
        quality is not None
        and not options.keep_flagged
        and (flagged := table.frame[quality] != 0).any()
    ):
        options.note(
            f"Left out {flagged.sum():,} rows whose {names[quality]} is not 0 (--keep-flagged "
            "keeps them)."
        )
        table.frame = table.frame[~flagged]
    return table


_READERS: dict[bytes, tuple[str, Callable[[IO[bytes], Options], Table]]] = {
    b"PK\3\4": ("xlsx", _spreadsheet),
    b"PAR1": ("Parquet", _parquet),
    b"\x93NUMPY": ("npy", _npy),
    b"SIMPLE  =": ("FITS", _fits),
    b"# %ECSV": ("ECSV", _ecsv),
}


def read_table(source: Source, options: Options) -> Table:
    with ExitStack() as stack, readable():
        stream = unpacked(source, stack)
        if starts(stream, 4) == b"\xd0\xcf\x11\xe0":
            raise InputError("It is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if not starts(stream).startswith(tuple(_READERS)[:-1]):
            stream = as_utf8(stream, options, stack)
        for magic, (name, reader) in _READERS.items():
            if starts(stream).startswith(magic):
                try:
                    with warnings.catch_warnings(action="ignore"):
                        return reader(stream, options)
                except (InputError, MemoryError):
                    raise
                except Exception as error:  # these libraries share no base class for a bad file
                    cause = next(iter(str(error).splitlines()), type(error).__name__)
                    raise InputError(
                        f"It is a truncated or damaged {name} file ({cause}). Download or save "
                        "it again."
                    ) from None
        return read_text(stream, options)
