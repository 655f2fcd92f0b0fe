"""Delimited text. The ends of the file show its shape, and a parser reads what lies between."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import IO

import numpy as np

from schurcast.errors import InputError, TooLargeError
from schurcast.notes import Note
from schurcast.reading.cells import MONTHS, MOST_LONG_COLUMNS, decimal_mark, kind
from schurcast.reading.columns.vocabulary import SERIES_WORDS
from schurcast.reading.formats.parsers import CHUNK, Body, Columns, parse, plan_columns
from schurcast.reading.formats.shape import (
    WHITESPACE,
    Shape,
    column_names,
    find_delimiter,
    find_shape,
    is_comment,
    spaced,
    split,
)
from schurcast.reading.formats.streams import size_of
from schurcast.reading.options import Options
from schurcast.reading.table import Table

_LINES = 400  # that are looked at, at each end
_FEWEST_LINES = 8  # however long they are
_HEAD_BYTES = 1 << 20
_TAIL_BYTES = 1 << 17
_TAIL_BYTES_PER_COLUMN = 200  # a dozen rows or so of a very wide table
_CELLS_FOR_DECIMAL_MARK = 2000
_LINES_PER_CELL = 20  # a quote that stays open for longer is a stray one
_ROWS_FOR_DIGITS = 10  # from which the usual length of a number is known
_LONGEST_LINE = 1 << 26
_MAX_COLUMNS = 12_000
_OPEN_QUOTE = re.compile(rb'(?:^|[,;\t|]) *"(?:[^"]|"")*$')


def _records(lines: Iterable[bytes]) -> Iterator[bytes]:
    """The lines, of which those that a quoted cell runs over are joined."""
    lines = iter(lines)
    for line in lines:
        held = [line]
        if line.count(b'"') % 2 and _OPEN_QUOTE.search(line) and not is_comment(_text(line)):
            for later in islice(lines, _LINES_PER_CELL):
                held.append(later)
                if later.count(b'"') % 2:
                    held = [b"".join(held)]
                    break
        yield from held


def _text(line: bytes) -> str:
    """Without its end, which in old files may be DOS's end of file."""
    return line.decode(errors="replace").rstrip("\r\n\x1a")


def _head(stream: IO[bytes], skip_rows: int) -> tuple[list[str], list[int]]:
    """The first lines, of which enough are no comments, and where each starts."""
    stream.seek(0)
    for _ in range(skip_rows):
        if not stream.readline():
            break
    lines = []
    offsets = [stream.tell()]
    plain = 0
    for line in _records(iter(partial(stream.readline, _LONGEST_LINE), b"")):
        if len(line) >= _LONGEST_LINE:
            raise InputError(
                f"It has a line of more than {_LONGEST_LINE >> 20} MiB; put one sample on a line."
            )
        lines.append(_text(line))
        offsets.append(offsets[-1] + len(line))
        plain += bool(lines[-1].strip()) and not is_comment(lines[-1])
        if plain >= (_LINES if offsets[-1] < _HEAD_BYTES else _FEWEST_LINES):
            break
    return lines, offsets


def _footer_start(
    stream: IO[bytes], start: int, shape: Shape, delimiter: str, options: Options
) -> int:
    """Where the data end. A last row that was cut off is an error."""
    size = size_of(stream)
    stream.seek(max(start, size - max(_TAIL_BYTES, _TAIL_BYTES_PER_COLUMN * len(shape.kinds))))
    lines = list(_records(stream.read().splitlines(keepends=True)[-_LINES:]))
    stop = size
    footer = []
    while len(lines) > 1:
        text = _text(lines[-1])
        row = split(text, delimiter)
        # Neither a missing value of a single column nor the start of a row is a footer.
        is_gap = (
            len(shape.kinds) == 1
            and bool(text.strip())
            and kind(text, options.missing) == "missing"
        )
        is_cut = (
            not lines[-1].endswith(b"\n") and stop == size and re.fullmatch(r'"?[\d\-/.: ]+', text)
        )
        if not is_comment(text) and (is_gap or is_cut or shape.fits(row, options.missing)):
            break
        if any(cell.strip() for cell in row) and not is_comment(text):
            footer.append(text.strip())
        stop -= len(lines.pop())
    if len(lines) > 4 and stop == size and not lines[-1].endswith(b"\n"):
        _refuse_cut_row([_text(line) for line in lines[1:]], delimiter)
    if footer:
        options.note(
            Note(
                "Left out {count} line(s) after the data, from {line!r} on.",
                count=len(footer),
                line=footer[-1][:50],
            )
        )
    return stop


def _refuse_cut_row(lines: list[str], delimiter: str) -> None:
    """A last line without an end is cut if it lacks cells, digits or a closing quote."""
    *others, last = (
        split(line, delimiter) for line in lines if line.strip() and not is_comment(line)
    )
    ends = [row[-1].strip() for row in others]
    # Wide tables of blanks often wrap one series, and end with a short line.
    is_short = len(last) < min(map(len, others), default=0) and (
        delimiter != WHITESPACE or len(others[0]) < 5
    )
    digits = [len(re.split("[.,]", end)[0]) for end in ends]
    has_lost_digits = (
        len(last[-1].strip()) < min(digits, default=0)
        and len(others) >= _ROWS_FOR_DIGITS
        and not re.fullmatch(r"9\d*|\D+", last[-1].strip())  # 99 may follow 100
    )
    if is_short or has_lost_digits or lines[-1].count('"') % 2:
        raise InputError(
            f"It seems truncated: its last line is {lines[-1][:60]!r}. Get the whole file or "
            "delete that line; if the line is right, end it with a line break."
        )


def _month_table(
    lines: list[str], stream: IO[bytes], delimiter: str, options: Options
) -> Table | None:
    """A year a row and a month a column. Cells may touch, and then they go by position."""
    import pandas as pd

    pattern = r"(?i)\b" + r"[a-z]*\W+".join(MONTHS) + r"[a-z]*"
    header = next((line for line in lines if re.search(pattern, line)), None)
    if header is None or delimiter != WHITESPACE:
        return None
    stream.seek(0)
    rows = [
        line
        for line in stream.read().decode(errors="replace").splitlines()
        if re.match(r"\s*[12]\d{3}[\s*]+[-+\d*.]", line)
    ]
    width = 1 + len(MONTHS)
    words = list(re.finditer(r"\S+", header.lstrip("#").rjust(len(header))))[:width]
    names = [word[0] for word in words]
    split_rows = [row.split()[:width] for row in rows]
    if all(
        len(row) == width and not re.search(r"\*\d|\d[*-]", " ".join(row)) for row in split_rows
    ):
        return Table.of(pd.DataFrame(split_rows, columns=names), options)
    # Each cell ends where its month's name does, so no number may run over that place.
    ends = [word.end() for word in words]
    if any(re.fullmatch(r"[\d.-][\d.]", row[end - 1 : end + 1]) for row in rows for end in ends):
        raise InputError("Its year-by-month table is not aligned with its header. Save it as CSV.")
    cells = pd.read_fwf(
        io.StringIO("\n".join(rows)),
        colspecs=list(zip((0, *ends), ends, strict=False)),
        names=names,
        dtype=str,
    )
    return Table.of(cells, options)


def _with_hash_names_quoted(stream: IO[bytes], lines: list[str], offsets: list[int]) -> IO[bytes]:
    """Under a header, a row that starts with a name such as "#2 Leeds" is no comment."""
    plain = [k for k, line in enumerate(lines) if line.strip() and not is_comment(line)]
    found = next(
        ((k, mark) for k in plain[:_FEWEST_LINES] for mark in ",;\t" if mark in lines[k]), None
    )
    if found is None or {kind(cell) for cell in split(lines[found[0]], found[1])} != {"text"}:
        return stream
    header, mark = found
    width = len(split(lines[header], mark))
    # Where the rows start with times, one that starts with # was commented out.
    first_kinds = {kind(split(lines[k], mark)[0]) for k in plain if k > header}
    first_name = lines[header].split(mark)[0].lower()
    holds_names = "number" not in first_kinds or any(word in first_name for word in SERIES_WORDS)
    if "date" in first_kinds or not holds_names:
        return stream
    stream.seek(offsets[header + 1] - 1)
    if not any(b"#" in chunk for chunk in iter(partial(stream.read, CHUNK), b"")):
        return stream

    def quoted(match: re.Match[bytes]) -> bytes:
        name, *rest = split(match[0].decode(errors="replace"), mark)
        is_row = (
            len(rest) == width - 1
            and any(kind(cell) == "number" for cell in rest)
            and '"' not in name
        )
        return b'"%s"%s' % (name.encode(), match[0][len(name.encode()) :]) if is_row else match[0]

    stream.seek(0)
    return io.BytesIO(
        stream.read(offsets[header + 1]) + re.sub(rb"(?m)^#.*", quoted, stream.read())
    )


def read_text(stream: IO[bytes], options: Options) -> Table:
    lines, offsets = _head(stream, options.skip_rows)
    _refuse_other_text(lines)
    if (quoted := _with_hash_names_quoted(stream, lines, offsets)) is not stream:
        stream = quoted
        lines, offsets = _head(stream, options.skip_rows)
    delimiter = find_delimiter(lines, options)
    if (table := _month_table(lines, stream, delimiter, options)) is not None:
        return table

    commented = [is_comment(line) for line in lines]
    rows = [split(line, delimiter) for line in lines]
    for index in np.flatnonzero(commented):
        # A comment may be the header. Its mark goes, unless it is the first column's whole name.
        is_corner = (
            rows[index][0] == "#" and len(rows[index]) == len(rows[-1]) and not commented[-1]
        )
        bare = lines[index].lstrip("#%/ \t")
        rows[index] = (
            ["", *rows[index][1:]] if is_corner and delimiter == "\t" else split(bare, delimiter)
        )
    shape = find_shape(rows, commented, options)
    filled = [i for i, row in enumerate(rows) if not commented[i] and any(map(str.strip, row))]
    if titles := [lines[i].strip() for i in filled if i < shape.start and i != shape.header]:
        options.note(
            Note(
                "Left out {count} line(s) before the data, from {line!r} on.",
                count=len(titles),
                line=titles[0][:50],
            )
        )
    start = offsets[shape.start]
    stop = _footer_start(stream, start, shape, delimiter, options)
    body = Body(stream, start, stop, "" if shape.header is None else lines[shape.header])
    sample = [rows[i] for i in filled if start <= offsets[i] < stop]
    if not sample:
        raise InputError("It has no rows of data. Check that it is the right file, and whole.")
    header = None if shape.header is None else rows[shape.header]

    width = _width(body, shape, sample, header, delimiter)
    columns = plan_columns(shape.kinds, sample, width)
    decimal = decimal_mark(_numeric_cells(sample, columns), options, delimiter != ";")
    frame = parse(body, delimiter, decimal, columns, options.missing)
    if body.commented_rows:
        options.note(
            Note(
                "Left out {count:,} row(s) among the data that start with #.",
                count=body.commented_rows,
            )
        )
    may_be_ragged = options.layout is not None or shape.kinds[0] == "text" or width <= 2
    if delimiter == WHITESPACE and not may_be_ragged and frame[width - 1].iloc[:-1].isna().any():
        _refuse_short_rows(body, width)
    return Table(frame, column_names(header, sample[0], width), options, decimal)


def _refuse_other_text(lines: list[str]) -> None:
    if not any(map(str.strip, lines)):
        raise InputError("It is empty. Check that it is the right file, and whole.")
    if re.match(r"\s*(<(!doctype|html|\?xml)|[\[{]\s*[\[{\"]|[\[{]\s*$)", lines[0], re.I):
        raise InputError("It is HTML, XML or JSON, and no table. Download or save the data as CSV.")
    # Before any cell is looked at. Half of the marks may lie within cells.
    for line in lines[:_FEWEST_LINES]:
        _refuse_wide(max(len(line.split()), *map(line.count, ",;\t")) // 2)


def _refuse_wide(width: int) -> None:
    if width > _MAX_COLUMNS:
        raise TooLargeError(
            f"It has more than {_MAX_COLUMNS:,} columns, which is the limit; put one sample on a "
            "line."
        )


def _width(
    body: Body, shape: Shape, sample: list[list[str]], header: list[str] | None, delimiter: str
) -> int:
    width = len(shape.kinds)
    if shape.kinds[0] == "text" and width > MOST_LONG_COLUMNS:
        if len({*map(len, sample)}) > 1:  # a series a row, each as long as it is
            width = max(len(split(_text(line), delimiter)) for line in _records(body.stream()))
    elif header is not None and delimiter != WHITESPACE:
        width = max(width, len(header))
    _refuse_wide(width)
    return width


def _numeric_cells(sample: list[list[str]], columns: Columns) -> Iterator[str]:
    texts = set(columns.texts)
    for row in spaced(sample, max(1, _CELLS_FOR_DECIMAL_MARK // columns.width)):
        yield from (cell for column, cell in enumerate(row) if column not in texts)


def _refuse_short_rows(body: Body, width: int) -> None:
    """With blanks as the delimiter, an empty cell moves the later ones to the wrong columns."""
    lines = (line.decode(errors="replace").strip() for line in body.stream())
    if short := next((line for line in lines if 0 < len(split(line, WHITESPACE)) < width), None):
        raise InputError(
            Note(
                "The row {line!r} has fewer than the {width} cells of the others, and blanks do "
                "not show which is missing. Put NaN in its place, or give {--layout=} if rows are "
                "ragged.",
                line=short[:60],
                width=width,
            )
        )
