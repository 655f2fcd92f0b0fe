"""Delimited text. The ends of the file show its shape, and pandas reads what lies between."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import IO, TYPE_CHECKING, Any

from schurcast.errors import InputError, TooLargeError
from schurcast.notes import Note
from schurcast.reading.cells import MISSING, MONTHS, SPREADSHEET_ERRORS, decimal_mark, kind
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

if TYPE_CHECKING:
    import pandas as pd

_END = 1 << 17  # bytes
_LINES = 400
_CHUNK = 1 << 20
_LONGEST_LINE = 1 << 26
_MAX_COLUMNS = 12_000
_COMMENT = re.compile(
    rb"(?im)^[ \t]*(?!%s)#.*\n?" % "|".join(map(re.escape, SPREADSHEET_ERRORS)).encode()
)
_YEAR_AND_MONTH = re.compile(r"(0[1-9]|1[0-2])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[0-2])")


class _Body(io.RawIOBase):
    """The bytes [start, stop) without comment lines and repeats of the header."""

    def __init__(self, stream: IO[bytes], start: int, stop: int, header: bytes) -> None:
        self._pieces, self._piece = self._filtered(stream, start, stop, header), memoryview(b"")
        self.commented_rows = 0

    def _filtered(self, stream: IO[bytes], start: int, stop: int, header: bytes) -> Iterator[bytes]:
        stream.seek(start)
        while (left := stop - stream.tell()) > 0:
            piece = stream.read(min(left, _CHUNK))
            piece += stream.readline(left - len(piece))
            if b"#" in piece:
                self.commented_rows += sum(
                    bool(re.search(rb"\d.*[,;\t ].*\d", line)) for line in _COMMENT.findall(piece)
                )
                piece = _COMMENT.sub(b"", piece)
            if header and header[:1] in piece and header in piece:
                piece = re.sub(rb"(?m)^" + re.escape(header) + rb"[ \t\r]*$", b"", piece)
            if piece:
                yield piece

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._piece = self._piece or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._piece))
        buffer[:size], self._piece = self._piece[:size], self._piece[size:]
        return size


def _head(stream: IO[bytes], skip_rows: int) -> tuple[list[str], list[int]]:
    """The first lines, of which enough are no comments, and where each starts."""
    stream.seek(0)
    for _ in range(skip_rows):
        if not stream.readline():
            break
    lines, offsets, plain = [], [stream.tell()], 0
    while (
        plain < _LINES
        and (plain < 8 or offsets[-1] < 8 * _END)
        and (line := stream.readline(_LONGEST_LINE))
    ):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"It has a line of more than {_LONGEST_LINE >> 20} MiB; put one sample on a line."
            )
        lines.append(line.decode(errors="replace").rstrip("\r\n\x1a"))
        offsets.append(offsets[-1] + len(line))
        plain += bool(lines[-1].strip()) and not is_comment(lines[-1])
    return lines, offsets


def _footer_start(
    stream: IO[bytes], start: int, shape: Shape, delimiter: str, options: Options
) -> int:
    """Where the data end. A last row that was cut off is an error."""
    size = size_of(stream)
    stream.seek(max(start, size - max(_END, 200 * len(shape.kinds))))
    lines = stream.read().splitlines(keepends=True)[-_LINES:]
    stop, footer = size, []
    while len(lines) > 1:
        text = lines[-1].decode(errors="replace").strip("\r\n\x1a")
        row = split(text, delimiter)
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
        footer += (
            [text.strip()] if any(cell.strip() for cell in row) and not is_comment(text) else []
        )
        stop -= len(lines.pop())
    if stop == size and not lines[-1].endswith(b"\n") and len(lines) > 4:
        _refuse_cut_row(
            [line.decode(errors="replace").rstrip("\r\n\x1a") for line in lines[1:]], delimiter
        )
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
    *others, last = (
        split(line, delimiter) for line in lines if line.strip() and not is_comment(line)
    )
    ends = [row[-1].strip() for row in others]
    is_short = len(last) < min(map(len, others), default=0) and (
        delimiter != WHITESPACE or len(others[0]) < 5
    )
    digits = [len(re.split("[.,]", end)[0]) for end in ends]
    has_lost_digits = (
        len(last[-1].strip()) < min(digits, default=0)
        and len(others) >= 10
        and not re.fullmatch(r"9\d*|\D+", last[-1].strip())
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
    names, ends = zip(
        *(
            (word[0], word.end())
            for word in list(re.finditer(r"\S+", header.lstrip("#").rjust(len(header))))[:13]
        ),
        strict=True,
    )
    if all(
        len(row.split()) >= 13 and not re.search(r"\*\d|\d[*-]", " ".join(row.split()[:13]))
        for row in rows
    ):
        return Table.of(pd.DataFrame([row.split()[:13] for row in rows], columns=names), options)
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
    found = next(((k, mark) for k in plain[:6] for mark in ",;\t" if mark in lines[k]), None)
    if found is None or {kind(cell) for cell in split(lines[found[0]], found[1])} != {"text"}:
        return stream
    (header, mark), width = found, len(split(lines[found[0]], found[1]))
    if any(kind(split(lines[k], mark)[0]) == "date" for k in plain if k > header):
        return stream
    first_is_named = re.search(
        r"(?i)id|name|store|shop|series|item|sku", lines[header].split(mark)[0]
    )
    if not first_is_named and any(
        kind(split(lines[k], mark)[0]) == "number" for k in plain if k > header
    ):
        return stream
    stream.seek(offsets[header + 1] - 1)
    if not any(b"#" in chunk for chunk in iter(partial(stream.read, _CHUNK), b"")):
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
    widest = max((line.count(mark) for line in lines[:8] for mark in ",;\t"), default=0)
    _refuse_wide(
        max(
            widest if widest > 2 * _MAX_COLUMNS else 0,
            *(len(line.split()) // 2 for line in [*lines[:8], ""]),
        )
    )
    if (quoted := _with_hash_names_quoted(stream, lines, offsets)) is not stream:
        stream, (lines, offsets) = quoted, _head(quoted, options.skip_rows)
    if not any(map(str.strip, lines)):
        raise InputError("It is empty. Check that it is the right file, and whole.")
    if re.match(r"\s*(<(!doctype|html|\?xml)|[\[{]\s*[\[{\"]|[\[{]\s*$)", lines[0], re.I):
        raise InputError("It is HTML, XML or JSON, and no table. Download or save the data as CSV.")
    delimiter = find_delimiter(lines, options)
    if (table := _month_table(lines, stream, delimiter, options)) is not None:
        return table
    commented = [is_comment(line) for line in lines]
    rows = [
        split(line.lstrip("#%/ \t") if skipped else line, delimiter)
        for line, skipped in zip(lines, commented, strict=True)
    ]
    shape = find_shape(rows, commented, options)
    titles = [
        i
        for i in range(shape.start)
        if i != shape.header and not commented[i] and any(map(str.strip, rows[i]))
    ]
    if titles:
        options.note(
            Note(
                "Left out {count} line(s) before the data, from {line!r} on.",
                count=len(titles),
                line=lines[titles[0]].strip()[:50],
            )
        )
    stop = _footer_start(stream, offsets[shape.start], shape, delimiter, options)
    sample = [
        rows[i]
        for i in range(shape.start, len(rows))
        if not commented[i] and offsets[i] < stop and rows[i]
    ]
    header = None if shape.header is None else rows[shape.header]
    width = len(shape.kinds)
    if shape.kinds[0] == "text" and width > 8:  # a series a row, each as long as it is
        stream.seek(offsets[shape.start])
        width = (
            max(len(split(line.decode(errors="replace"), delimiter)) for line in stream)
            if len({*map(len, sample)}) > 1
            else width
        )
    elif header is not None and delimiter != WHITESPACE:
        width = max(width, len(header))
    _refuse_wide(width)
    as_text = [k for k in range(min(width, 8)) if _is_text(k, shape, sample, header)]
    cells = (
        cell
        for row in spaced(sample, 200 if width < 60 else 4)
        for k, cell in enumerate(row)
        if k not in as_text
    )
    decimal = decimal_mark(cells, options, delimiter != ";")
    body = _Body(
        stream,
        offsets[shape.start],
        stop,
        b"" if shape.header is None else lines[shape.header].strip().encode(),
    )
    frame = _parse(body, delimiter, decimal, width, as_text, options, is_small=stop < 16 * _CHUNK)
    if body.commented_rows:
        options.note(
            Note(
                "Left out {count:,} row(s) among the data that start with #.",
                count=body.commented_rows,
            )
        )
    is_ragged = options.layout is not None or shape.kinds[0] == "text"
    if (
        delimiter == WHITESPACE
        and width > 2
        and not is_ragged
        and frame[width - 1].iloc[:-1].isna().any()
    ):
        _refuse_short_rows(_Body(stream, offsets[shape.start], stop, b""), width)
    return Table(frame, column_names(header, sample[0], width), options, decimal)


def _refuse_wide(width: int) -> None:
    if width > _MAX_COLUMNS:
        raise TooLargeError(
            f"It has more than {_MAX_COLUMNS:,} columns, which is the limit; put one sample on a "
            "line."
        )


def _parse(
    body: _Body,
    delimiter: str,
    decimal: str,
    width: int,
    as_text: list[int],
    options: Options,
    is_small: bool,
) -> pd.DataFrame:
    import pandas as pd

    missing = [*MISSING, *map(str.upper, MISSING), "NaN", "None", "Null", *options.missing]
    # Before pandas 3.1 the default parser can miss the last digit, and the exact one is slow.
    is_inexact = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    precision = {"float_precision": "round_trip"} if is_small and is_inexact else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BufferedReader(body, _CHUNK),
                sep={WHITESPACE: r"\s+", "\n": "\x1f"}.get(delimiter, delimiter),
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(as_text, object),
                decimal=decimal,
                na_values={k: [""] if k in as_text else missing for k in range(width)}
                if as_text
                else missing,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=width > 1,
                encoding_errors="replace",
                **precision,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        found = re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error))
        cause = (
            f"data row {found[2]} has {found[3]} cells, and not {found[1]}"
            if found
            else str(error).strip()
        )
        raise InputError(
            Note(
                "Its rows do not fit together ({cause}). Mend that row, or see {--delimiter=}, "
                "{--decimal=} and {--skip-rows=}.",
                cause=cause,
            )
        ) from None


def _is_text(column: int, shape: Shape, sample: list[list[str]], header: list[str] | None) -> bool:
    """Names such as 007 and months such as 1949.10 would not survive as numbers."""
    name = header[column].strip().lower() if header and column < len(header) else ""
    cells = [row[column].strip() for row in sample if len(row) > column]
    is_months = (
        column == 0
        and len({cell[:4] for cell in cells}) < len(cells)
        and all(map(_YEAR_AND_MONTH.fullmatch, cells))
    )
    is_padded = any(re.fullmatch(r"0\d+", cell) for cell in cells) and name.endswith("id")
    return shape.kinds[column : column + 1] == ["text"] or is_months or is_padded


def _refuse_short_rows(body: _Body, width: int) -> None:
    """With blanks as the delimiter, an empty cell moves the later ones to the wrong columns."""
    lines = (line.decode(errors="replace").strip() for line in io.BufferedReader(body))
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
