"""The rows of a text table as a frame: by pyarrow where they are plain, and otherwise by pandas."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cells import (
    MISSING,
    MONTH_WITH_POINT,
    MOST_LONG_COLUMNS,
    SPREADSHEET_ERRORS,
    all_match,
)
from schurcast.reading.formats.shape import WHITESPACE

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

CHUNK = 1 << 20  # bytes
_ARROW_FROM = 1 << 16  # bytes; below this, the time goes into finding the table
_EXACT_UP_TO = 16 << 20  # bytes that pandas before 3.1 parses exactly, which is slow
_WIDEST_WITH_LABELS = 60  # columns; in a wider table, labels stand among the first
_EXACT_DIGITS = 15  # that a float64 always keeps
_COMMENT = re.compile(
    rb"(?im)^[ \t]*(?!%s)#.*\n?" % "|".join(map(re.escape, SPREADSHEET_ERRORS)).encode()
)
_MISSING_AS_SPELT = (*MISSING, *map(str.upper, MISSING), "NaN", "None", "Null")
# How Python itself writes a number, so that the number gives its text back.
_INTEGER = r"0|-?[1-9][0-9]*"
_FRACTION = r"-?(?:0|[1-9][0-9]*)\.(?:0|[0-9]*[1-9])"


@dataclass
class Body:
    """The bytes [start, stop) of a file, without comment lines and repeats of the header."""

    file: IO[bytes]
    start: int
    stop: int
    header: str
    commented_rows: int = 0  # comments that look like data, as the last pass counted them

    def pieces(self) -> Iterator[bytes]:
        """Each ends with a line."""
        header = self.header.strip().encode()
        self.commented_rows = 0
        start = self.start
        while start < self.stop:
            # The line's end is found first, so that a piece is read once and never copied.
            self.file.seek(start + CHUNK)
            self.file.readline()
            stop = min(self.file.tell(), self.stop)
            self.file.seek(start)
            piece = self.file.read(stop - start)
            start = stop
            if b"#" in piece:
                comments = _COMMENT.findall(piece)
                self.commented_rows += sum(
                    bool(re.search(rb"\d.*[,;\t ].*\d", line)) for line in comments
                )
                piece = _COMMENT.sub(b"", piece)
            # One byte is sought far more quickly than several.
            if header and header[:1] in piece and header in piece:
                piece = re.sub(rb"(?m)^" + re.escape(header) + rb"[ \t\r]*$", b"", piece)
            if piece:
                yield piece

    def stream(self) -> IO[bytes]:
        return io.BufferedReader(_Stream(self.pieces()), CHUNK)


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._piece = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._piece = self._piece or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._piece))
        buffer[:size] = self._piece[:size]
        self._piece = self._piece[size:]
        return size


class Columns(NamedTuple):
    """How to parse each column. Those that are not listed hold floats."""

    width: int
    texts: list[int]  # in which only an empty cell is missing, since NA may be a name
    labels: list[int]  # digits that may name series, and so must keep their spelling
    dates: list[int]
    integers: list[int]


def plan_columns(kinds: list[str], sample: Sequence[Sequence[str]], width: int) -> Columns:
    """From what most cells of each column hold, and from the first rows."""
    columns = Columns(width=width, texts=[], labels=[], dates=[], integers=[])
    for column, what in enumerate(kinds):
        cells = [row[column].strip() for row in sample if len(row) > column]
        cells = [cell for cell in cells if cell.lower() not in MISSING]
        may_label = width <= _WIDEST_WITH_LABELS or column < MOST_LONG_COLUMNS
        if what == "text" or (column == 0 and _are_months(cells)):
            columns.texts.append(column)
        elif what == "date":
            columns.dates.append(column)
        elif cells and may_label and _could_be_labels(cells):
            columns.labels.append(column)
        elif cells and all_match(cells, "-?[0-9]+"):
            columns.integers.append(column)
    return columns


def _are_months(cells: list[str]) -> bool:
    """As a number, the month 1949.10 would be 1949.1."""
    return all_match(cells, MONTH_WITH_POINT) and len({cell[:4] for cell in cells}) < len(cells)


def _could_be_labels(cells: list[str]) -> bool:
    """Digits that repeat as ids do, or that a float would change: 007, 1.1 and 1.10, 2^60 + 1."""
    distinct = list(set(cells))
    if not all_match(distinct, r"[0-9]+(?:\.[0-9]+)?"):
        return False
    count = len(set(map(float, distinct)))
    if 2 * count <= len(cells) or count < len(distinct):
        return True
    whole = [cell for cell in distinct if cell.isdigit() and cell != "0"]
    # Long numbers that only rise are times in nanoseconds.
    is_long = any(len(cell) > _EXACT_DIGITS for cell in whole) and cells != sorted(distinct)
    return is_long or any(cell[0] == "0" for cell in whole)


def parse(
    body: Body, delimiter: str, decimal: str, columns: Columns, missing: tuple[str, ...]
) -> pd.DataFrame:
    """Columns 0, 1, ... Both parsers give the same frame, and only pandas explains a failure."""
    missing = (*_MISSING_AS_SPELT, *missing)
    frame = None
    is_cut_plainly = delimiter not in (WHITESPACE, "\n") and columns.width > 1
    if is_cut_plainly and body.stop - body.start >= _ARROW_FROM and find_spec("pyarrow"):
        frame = _by_arrow(body, delimiter, decimal, columns, missing)
    if frame is None:
        frame = _by_pandas(body, delimiter, decimal, columns, missing)
    for column in columns.texts:
        frame[column] = frame[column].astype("category")
    for column in columns.labels:
        frame[column] = _as_numbers_if_faithful(frame[column])
    return frame


def _as_numbers_if_faithful(column: pd.Series) -> Any:
    """Numbers if each gives its text back. Else the texts, from which `Table.numbers` reads."""
    import pandas as pd

    labels = column.astype("category").array
    codes = labels.codes
    cells = [cell.strip() for cell in labels.categories.tolist()]
    is_missing = codes < 0
    if cells and all_match(cells, _INTEGER):
        integers = np.array([*map(int, cells)], dtype=object)
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= integers.min() and integers.max() <= np.iinfo(dtype).max:
                values = integers.astype(dtype)[codes]
                return pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values
    elif all_match(cells, _FRACTION) and len(set(map(float, cells))) == len(cells):
        return np.array([*map(float, cells), np.nan])[codes]
    return labels


def _by_pandas(
    body: Body, delimiter: str, decimal: str, columns: Columns, missing: tuple[str, ...]
) -> pd.DataFrame:
    import pandas as pd

    # Before pandas 3.1 the default parser can miss the last digit.
    is_inexact = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    precision = {"float_precision": "round_trip"} if is_inexact and body.stop < _EXACT_UP_TO else {}
    texts = dict.fromkeys(columns.texts, ("",))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                body.stream(),
                # A single column is cut at a character that no text holds.
                sep={WHITESPACE: r"\s+", "\n": "\x1f"}.get(delimiter, delimiter),
                names=range(columns.width),
                index_col=False,
                dtype=dict.fromkeys([*texts, *columns.labels], object),
                decimal=decimal,
                na_values=dict.fromkeys(range(columns.width), missing) | texts
                if texts
                else missing,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=columns.width > 1,
                encoding_errors="replace",
                **precision,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = str(error).strip()
        if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", cause):
            cause = f"data row {found[2]} has {found[3]} cells, and not {found[1]}"
        raise InputError(
            Note(
                "Its rows do not fit together ({cause}). Mend that row, or see {--delimiter=}, "
                "{--decimal=} and {--skip-rows=}.",
                cause=cause,
            )
        ) from None


def _by_arrow(
    body: Body, delimiter: str, decimal: str, columns: Columns, missing: tuple[str, ...]
) -> pd.DataFrame | None:
    """None where a row breaks the plan, or holds anything that pandas would read otherwise."""
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv

    types = (
        dict.fromkeys(range(columns.width), pa.float64())
        | dict.fromkeys(columns.integers, pa.int64())
        | dict.fromkeys(columns.dates, pa.string())
        | dict.fromkeys([*columns.texts, *columns.labels], pa.dictionary(pa.int32(), pa.string()))
    )
    names = [str(column) for column in types]
    conversion = csv.ConvertOptions(
        column_types=dict(zip(names, types.values(), strict=True)),
        null_values=missing,
        decimal_point=decimal,
    )
    tables = []
    for piece in body.pieces():
        has_quotes = b'"' in piece
        # Arrow takes 0x10 for 16, and nan(1) for NaN. An odd quote is open at the piece's end.
        is_hexadecimal = any(x in piece and b"0" + x in piece for x in (b"x", b"X"))
        is_odd_nan = b"(" in piece and b"nan(" in piece.lower()
        if is_hexadecimal or is_odd_nan or (has_quotes and piece.count(b'"') % 2):
            return None
        reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece) + 1)
        parsing = csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes)
        try:
            tables.append(csv.read_csv(pa.BufferReader(piece), reading, parsing, conversion))
        except pa.ArrowInvalid:
            return None
    if not any(tables):
        return None
    arrays = {}
    for column, cells in enumerate(pa.concat_tables(tables).columns):
        if cells.type == pa.string():
            arrays[column] = _arrow_dates(cells, missing)
        elif pa.types.is_dictionary(cells.type):
            arrays[column] = _arrow_labels(cells, ("",) if column in columns.texts else missing)
        else:
            arrays[column] = cells.to_numpy()
    # None stands for a column with a leading blank, which pandas passes over and Arrow keeps.
    if any(array is None for array in arrays.values()):
        return None
    return pd.DataFrame(arrays, copy=False)


def _arrow_dates(cells: pa.ChunkedArray, missing: tuple[str, ...]) -> pd.Series | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    if pc.any(pc.starts_with(cells, " ")).as_py():
        return None
    # Most stamps are longer than any word for a missing one, which spares the search.
    if pc.min(pc.binary_length(cells)).as_py() <= max(len(word.encode()) for word in missing):
        cells = pc.if_else(pc.is_in(cells, pa.array(missing)), None, cells)
    return cells.to_pandas()


def _arrow_labels(cells: pa.ChunkedArray, missing: tuple[str, ...]) -> pd.Categorical | None:
    labels = cells.to_pandas().array
    if labels.categories.str.startswith(" ").any():
        return None
    absent = labels.categories.intersection(missing)
    return labels.remove_categories(absent) if len(absent) else labels
