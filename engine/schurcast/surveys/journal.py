"""A long run's rows, written as they come, and the state from which it can be resumed.

Rows go to OUTPUT.partial as CSV. The state, in a hidden file beside it, says how many of its bytes
and of the series are complete; it is replaced whole, after the rows are on the disk.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.files.output import (
    atomic,
    table_format,
    to_csv_in_bulk,
    unescaped,
    write_tables,
    writing,
)
from schurcast.reading.formats.streams import File
from schurcast.types import Integers

if TYPE_CHECKING:
    import pandas as pd

_VERSION = 3
# What a state means by a setting that it does not have. Any other one was unset.
_IMPLIED_SETTINGS = {"noise": "stated", "command": "search", "prior": "stars"}
_TEXT_COLUMNS = ("unique_id", "natural_period", "status", "note", "relation")  # of a state without
_SECONDS_BETWEEN_STATES = 0.2
_ROWS_AT_A_TIME = 1 << 14
WHOLE_FILE = 1 << 62  # as `Position.within`


class Position(NamedTuple):
    """How far a run has come: the last entry, its series that are done, and all that are."""

    file: int = 0
    within: int = 0
    series: int = 0
    digest: str = ""  # of the names and sizes of the files so far
    stamps: str = ""  # of their times of change


class Bookmark:
    """Checks a run's files against those that it began with, and follows it through them.

    Attributes:
        is_verbatim: Whether the run takes each file by itself, as states before version 3 count.
        done_ids: In such a run, those of the series that are done in the last file.
    """

    def __init__(
        self, start: Position | None = None, done_ids: frozenset[str] | None = None
    ) -> None:
        self.position = self._start = start or Position()
        self.done_ids = done_ids
        self.is_verbatim = done_ids is not None
        self.is_verified = self._start.series == 0
        self._names = hashlib.sha256()
        self._stamps = hashlib.sha256()
        self._entered: deque[Position] = deque()

    def enter(self, number: int, files: Sequence[File]) -> int:
        """How many series of the next entry are done."""
        for file in files:
            self._names.update(
                f"{PurePath(file.name).name}\0{file.size}\0".encode(errors="replace")
            )
            self._stamps.update(f"{file.changed}\0".encode())
        start = self._start
        if number < start.file:
            return WHOLE_FILE
        here = Position(number, 0, 0, self._names.hexdigest(), self._stamps.hexdigest())
        self.is_verified |= here.digest == start.digest and start.stamps in ("", here.stamps)
        self.check()
        self._entered.append(here)
        return start.within if number == start.file else 0

    def check(self) -> None:
        if not self.is_verified:
            raise InputError(
                "Cannot resume: the input files have changed. Give the same files, or another "
                "--output."
            )

    def advance(self, entries: Integers) -> Position:
        """Past a finished batch, given the number of each of its series' entry."""
        last = int(entries[-1])
        while self._entered[0].file < last:
            self._entered.popleft()
        before = self.position.within if self.position.file == last else 0
        self.position = self._entered[0]._replace(
            within=before + int(np.sum(entries == last)), series=self.position.series + len(entries)
        )
        return self.position


class Journal:
    def __init__(self, output: Path, settings: dict[str, object], resume: bool) -> None:
        self.output = output
        self.settings = json.loads(json.dumps(settings))
        self.rows_path = output.with_name(f"{output.name}.partial")
        self.state_path = output.with_name(f".{output.name}.resume")
        self.bookmark = Bookmark()
        self.is_complete = False
        self._position = Position()
        self._version = _VERSION
        self._size = 0
        self._saved = 0.0
        self._columns: list[str] = []  # those that the run began with
        self._types: dict[str, str] = {}  # which CSV does not keep
        if resume and self.state_path.exists():
            self._restore()
        elif resume and output.exists():
            raise InputError(
                f"{output} exists, but no state to resume from. Drop --resume to overwrite it."
            )
        elif not resume and self.state_path.exists() and self.rows_path.exists():
            raise InputError(
                f"{self.rows_path} holds an unfinished run. Give --resume, or delete it to start "
                "again."
            )

    def _restore(self) -> None:
        try:
            state = json.loads(self.state_path.read_bytes())
            earlier = _IMPLIED_SETTINGS | state["settings"]
            position = Position(*state["position"])
            size = int(state["bytes"])
            version = int(state["version"])
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{self.state_path} is damaged. Delete it, and drop --resume to start again."
            ) from None
        changed = [name for name, value in self.settings.items() if earlier.get(name) != value]
        if "command" in changed:
            raise InputError(
                f"Cannot resume: another command began {self.output}. Give another --output."
            )
        for name in changed:
            raise InputError(
                f"Cannot resume: --{name.replace('_', '-')} was {earlier.get(name)}, and is now "
                f"{self.settings[name]}. Give the same settings, or another --output."
            )
        if self.rows_path.exists() and self.rows_path.stat().st_size >= size:
            self._size = size
            self._types = state.get("types") or dict.fromkeys(_TEXT_COLUMNS, "object")
            with self.rows_path.open("r+b") as rows:
                rows.truncate(size)
                self._columns = rows.readline().decode().strip().split(",")
        elif state.get("finished") and self.output.exists():
            self.is_complete = True
            position = position._replace(within=WHOLE_FILE)
        else:
            return
        self._position = position
        self._version = max(version, 2)
        done_ids = self._last_ids(position.within) if version < _VERSION else None
        self.bookmark = Bookmark(position, done_ids)

    def _last_ids(self, count: int) -> frozenset[str]:
        if count >= WHOLE_FILE:
            return frozenset()
        firsts = (name for rows in self.rows() for name in rows["unique_id"][rows["rank"] == 1])
        return frozenset(deque(firsts, count))

    def append(self, frame: pd.DataFrame, entries: Integers) -> None:
        """`entries`: for each of the frame's series, as for `Bookmark.advance`."""
        frame = frame.reindex(columns=self._columns) if self._columns else frame
        with writing(self.rows_path), self.rows_path.open("ab") as stream:
            stream.truncate(self._size)
            added = stream.write(to_csv_in_bulk(frame, header=self._size == 0))
        for name, column in frame.items():
            if column.notna().any():
                self._types[name] = _common_type(self._types.get(name), column)
        self._size, self._position = self._size + added, self.bookmark.advance(entries)
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_STATES:
            self.save()

    def save(self, finished: bool = False) -> None:
        if self._size == 0:
            return
        with self.rows_path.open("ab") as stream:
            stream.truncate(self._size)
            os.fsync(stream.fileno())
        state = {
            "version": self._version,
            "settings": self.settings,
            "position": self._position,
            "bytes": self._size,
            "types": self._types,
            "finished": finished,
        }
        with atomic(self.state_path) as stream:
            stream.write(json.dumps(state).encode())
        self._saved = time.monotonic()

    def rows(self) -> Iterator[pd.DataFrame]:
        """Some thousands at a time, with the types that they had."""
        import pandas as pd

        # Whole numbers are read as text, since pandas takes them through floats beside a gap.
        types = {name: kind if kind == "float64" else object for name, kind in self._types.items()}
        # Before pandas 3.1 the default parser can miss the last digit.
        is_inexact = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        with pd.read_csv(
            self.rows_path,
            dtype=types,
            keep_default_na=False,
            na_values=[""],
            chunksize=_ROWS_AT_A_TIME,
            **({"float_precision": "round_trip"} if is_inexact else {}),
        ) as chunks:
            for rows in chunks:
                known = rows.columns.intersection(list(self._types))
                yield rows.assign(
                    **{name: _restored(rows[name], self._types[name]) for name in known}
                )

    def discard(self) -> None:
        self.rows_path.unlink(missing_ok=True)
        self.state_path.unlink(missing_ok=True)

    def finish(self, write: Callable[[Path], None] | None = None) -> None:
        """`write` makes the output, if that is more than the rows as they stand."""
        self.save(finished=True)
        with writing(self.output):
            if write is not None:
                write(self.output)
                self.rows_path.unlink()
            elif table_format(self.output) == ".csv" and not self.output.is_symlink():
                self.rows_path.replace(self.output)
            else:
                write_tables(self.rows(), self.output)
                self.rows_path.unlink()


def _common_type(before: str | None, column: pd.Series) -> str:
    """A column whose batches differ in kind is text."""
    kinds = {"i": "int64", "u": "uint64", "f": "float64", "b": "bool", "M": str(column.dtype)}
    kind = kinds.get(column.dtype.kind, "object")
    if {before, kind} == {"int64", "uint64"}:
        return "uint64"
    return kind if before in (None, kind) else "object"


def _restored(cells: pd.Series, kind: str) -> pd.Series:
    import pandas as pd

    if kind in ("object", "float64"):
        return unescaped(cells) if kind == "object" else cells
    if kind == "bool":
        return cells == "True"
    if kind.startswith("datetime"):
        return pd.to_datetime(cells, format="ISO8601", utc="," in kind).astype(kind)
    is_missing = cells.isna().to_numpy()
    numbers = np.array(list(map(int, cells.where(~is_missing, "0"))), kind)
    whole = pd.arrays.IntegerArray(numbers, is_missing) if is_missing.any() else numbers
    return pd.Series(whole, cells.index)
