"""Files that are read whole. Many small ones of one plain layout are parsed as one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note, about_file
from schurcast.reading.columns.roles import Roles, is_one_star, with_splits
from schurcast.reading.columns.time_column import Time
from schurcast.reading.formats.streams import File, readable
from schurcast.reading.joining import joined_table
from schurcast.reading.options import Options
from schurcast.reading.reader import interpretation
from schurcast.reading.table import Table
from schurcast.surveys.tables import curves_of
from schurcast.types import Array

SMALL_FILE = 1 << 20  # bytes
_LONGEST_LABEL = 32
_LEAST_ROWS = 5  # with fewer, the full reader should say what is wrong
_IN_ORDER = 0.9  # the share of ascending times below which a file may hold several series


class Entry(NamedTuple):
    """One file, or several that make one table.

    Attributes:
        name: That of its series, or the prefix to its ids.
        number: Its place among the run's entries.
        is_alone: Whether it is the whole input, so that its ids need no prefix.
    """

    name: str
    files: Sequence[File]
    number: int
    is_alone: bool = False


@dataclass(frozen=True)
class FileGroup:
    entries: list[Entry]
    options: Options
    layout: PlainLayout | None = None
    is_verbatim: bool = False  # every id gets its file's name before it

    @property
    def series(self) -> int:
        return len(self.entries)

    @property
    def is_portable(self) -> bool:
        return all(file.path is not None for entry in self.entries for file in entry.files)

    def batches(self) -> Iterator[RawCurves]:
        layout = self.layout
        parsed = ((entry, layout and layout.rows(entry)) for entry in self.entries)
        for is_plain, run in groupby(parsed, lambda pair: pair[1] is not None):
            entries, rows = zip(*run, strict=True)
            if layout and is_plain and (raw := layout.curves(entries, rows, self.options)):
                yield raw
            else:
                yield from map(self._read, entries)

    def _read(self, entry: Entry) -> RawCurves:
        options = replace(self.options, notes=[], is_survey=entry.is_alone)
        try:
            table, name = joined_table(entry.files, options)
            try:
                rows = interpretation(table).samples
                rows = replace(rows, ids=None) if is_one_star(table) else rows
                raw = curves_of(rows, options, entry.name)
            except InputError as error:
                raise type(error)(about_file(name, error)) from None
        except InputError as error:
            raw = RawCurves.failed([entry.name], [error.args[0]])
        else:
            is_named_twice = raw.ids.astype(str).tolist() == [entry.name] and not self.is_verbatim
            if rows.ids is not None and not entry.is_alone and not is_named_twice:
                raw = replace(raw, ids=f"{entry.name}:" + raw.ids.astype(str).astype(object))
            raw = replace(raw, notes=(*(_of(name, note) for note in options.notes), *raw.notes))
        return replace(raw, file=np.full(len(raw), entry.number))


def _of(name: str, note: Note) -> Note:
    if "count" in note.fields:  # it is summed over the files
        return note
    return Note("{name}: {note}", warns=note.warns, name=name, note=note)


@dataclass(frozen=True)
class PlainLayout:
    """A header line or none, then rows of plain numbers and words, after any comments.

    NumPy parses such a file in a tenth of the full reader's time. A file that differs in any way
    goes to the full reader.
    """

    header: str | None
    delimiter: str | None
    dtype: np.dtype
    names: list[str]
    roles: Roles

    @classmethod
    def of(cls, entry: Entry, options: Options) -> PlainLayout | None:
        """The layout under which NumPy gets exactly the full reader's table, if there is one."""
        options = replace(options, notes=[])
        try:
            table = joined_table(entry.files, options)[0]
            samples, roles, _ = interpretation(table)
            lines = _lines(entry)
        except InputError:
            return None
        if roles is None or roles.id is not None or len(roles.notes) > 1 or len(roles.time) != 1:
            return None
        has_header = len(lines) - len(samples)
        has_remarks = any("count" not in note.fields for note in options.notes[1:])
        if has_header not in (0, 1) or has_remarks or not isinstance(samples.time, np.ndarray):
            return None
        if any(len(table.frame[column].dropna()) == 0 for column in table.frame):
            return None
        kinds = [
            {"i": "i8", "f": "f8"}.get(d.kind, f"U{_LONGEST_LABEL}") for d in table.frame.dtypes
        ]
        layout = cls(
            header=lines[0] if has_header else None,
            delimiter=next((mark for mark in ",;\t" if mark in lines[-1]), None),
            dtype=np.dtype(",".join(kinds) + ","),
            names=table.names,
            roles=roles,
        )
        rows = layout.rows(entry)
        is_same = rows is not None and all(
            rows[f"f{column}"].tolist() == table.frame[column].tolist() for column in roles.columns
        )
        return layout if is_same else None

    def rows(self, entry: Entry) -> Array | None:
        try:
            lines = _lines(entry)
            if len(lines) <= _LEAST_ROWS or self.header not in (None, lines[0]):
                return None
            body = lines[self.header is not None :]
            rows = np.loadtxt(body, self.dtype, comments=None, delimiter=self.delimiter, ndmin=1)
        except ValueError:  # InputError too
            return None
        time = rows[f"f{self.roles.time[0]}"]
        value = rows[f"f{self.roles.value}"]
        is_in_order = np.count_nonzero(time[1:] > time[:-1]) > _IN_ORDER * (len(time) - 1)
        is_finite = value.dtype.kind in "if" and not np.isinf(value).any()
        return rows if is_finite and (is_in_order or self.roles.band is not None) else None

    def curves(
        self, entries: Sequence[Entry], rows: Sequence[Array], options: Options
    ) -> RawCurves | None:
        """None if a column that was idle in the first file parts the rows of one of these."""
        import pandas as pd

        joined = np.concatenate(rows)
        file_column = len(self.names)
        columns = {column: joined[f"f{column}"] for column in range(file_column)}
        columns[file_column] = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        options = replace(options, notes=[])
        table = Table(pd.DataFrame(columns), [*self.names, ""], options)
        roles = replace(self.roles, id=file_column)
        if with_splits(table, roles, Time(columns[roles.time[0]], list(roles.time))) != roles:
            return None
        try:
            raw = curves_of(interpretation(table, roles).samples, options)
        except InputError:
            return None
        return replace(
            raw,
            ids=np.array([entry.name for entry in entries], object),
            file=np.array([entry.number for entry in entries]),
            notes=(_of(entries[0].files[0].name, roles.notes[0]), *options.notes, *raw.notes),
        )


def _lines(entry: Entry) -> list[str]:
    """Of a small ASCII file, from the first that is no comment."""
    if len(entry.files) > 1 or not 0 < entry.files[0].size <= SMALL_FILE:
        return []
    with readable(), entry.files[0].open() as stream:
        content = stream.read()
    lines = content.decode().splitlines() if content.isascii() else []
    first = next((k for k, line in enumerate(lines) if line.strip() and line[0] != "#"), len(lines))
    return lines[first : -1 if lines[-1:] == [""] else None]
