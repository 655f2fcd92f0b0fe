"""Tells a file's format from its first bytes, and hands it to that format's reader."""

import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import IO, NamedTuple

from schurcast.errors import InputError
from schurcast.reading.formats import typed
from schurcast.reading.formats.encodings import as_utf8
from schurcast.reading.formats.memory import of_typed_cells
from schurcast.reading.formats.streams import File, readable, starts, unpacked
from schurcast.reading.formats.text import read_text
from schurcast.reading.idle_options import note_idle_format_options
from schurcast.reading.options import Options
from schurcast.reading.table import Table


class _Format(NamedTuple):
    name: str
    start: bytes  # a pattern
    read: Callable[[IO[bytes], Options], Table]
    options: tuple[str, ...] = ()  # those of idle_options.FORMAT_OPTIONS that it heeds


_HEAD_BYTES = 1 << 16  # an IPAC table's keywords may be long
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TEXT_OPTIONS = ("delimiter", "skip_rows", "encoding", "decimal")
_BINARY_FORMATS = (
    _Format("xlsx", rb"PK\x03\x04", typed.read_spreadsheet, ("sheet", "skip_rows", "decimal")),
    _Format("Parquet", rb"PAR1", typed.read_parquet),
    _Format("npy", rb"\x93NUMPY", typed.read_npy),
    _Format("FITS", rb"SIMPLE  =", typed.read_fits),
    _Format("WAV", rb"(?s)(RIFF|RIFX|RF64)....WAVE", typed.read_wav),
    _Format("NetCDF", rb"CDF[\x01\x02\x05]|\x89HDF", typed.read_netcdf),
    _Format("MAT", rb"MATLAB \d", typed.read_mat),
)
# These are looked for once the text is in UTF-8.
_TEXT_FORMATS = (
    _Format(
        "ECSV", rb"# %ECSV", partial(typed.read_astropy_text, format="ascii.ecsv"), ("encoding",)
    ),
    _Format("VOTable", rb"(?s)\s*<.*?<?VOTABLE", typed.read_votable, ("encoding",)),
    _Format(
        "IPAC",
        rb"(\\.*\n|[ \r]*\n)*(\|.*\|[ \r]*\n)+[^|]",
        partial(typed.read_astropy_text, format="ascii.ipac"),
        ("encoding",),
    ),
)


def read_table(source: File, options: Options) -> Table:
    with ExitStack() as stack, readable():
        stream = unpacked(source, stack)
        if starts(stream, len(_OLD_EXCEL)) == _OLD_EXCEL:
            raise InputError("It is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if (found := _recognised(stream, _BINARY_FORMATS)) is None:
            stream = as_utf8(stream, options, stack)
            found = _recognised(stream, _TEXT_FORMATS)
        if found is None:
            note_idle_format_options(options, "text files", _TEXT_OPTIONS)
            return read_text(stream, options)
        try:
            with warnings.catch_warnings(action="ignore"):
                table = found.read(stream, options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # these libraries share no base class for a bad file
            cause = next(iter(str(error).splitlines()), type(error).__name__)
            raise InputError(
                f"It is a truncated or damaged {found.name} file ({cause}). Download or save it "
                "again."
            ) from None
        return of_typed_cells(table, f"{found.name} files", found.options)


def _recognised(stream: IO[bytes], formats: Iterable[_Format]) -> _Format | None:
    head = starts(stream, _HEAD_BYTES)
    return next((format for format in formats if re.match(format.start, head)), None)
