"""The series in a command's files, as tasks that are read when and where they are needed."""

import hashlib
import io
import re
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.cli.options import Input
from schurcast.cli.terminal import say
from schurcast.data.raw_curves import CurveSource, RawCurves
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.reading.columns.roles import assign_roles
from schurcast.reading.formats.libraries import parquet_frame, read_table
from schurcast.reading.formats.streams import Source, readable, sources
from schurcast.reading.options import NONE, Options
from schurcast.reading.reader import interpret, read_sources
from schurcast.reading.table import Table
from schurcast.surveys.columnar import ColumnNames, find_columns, leaf_depths
from schurcast.surveys.gathering import Batcher, from_reading
from schurcast.surveys.parquet import (
    ParquetPart,
    ScatteredParquet,
    is_parquet,
    opened,
    parquet_parts,
)
from schurcast.surveys.plain_layout import PlainLayout

if TYPE_CHECKING:
    import pyarrow as pa

_MAX_NOTES = 6
_SMALL_FILE = 1 << 20  # bytes
_SAMPLE_ROWS = 20_000  # of a long Parquet file, from which its columns are told
_WHOLE_FILE = 1 << 62  # series


class Position(NamedTuple):
    """How far a search has come: the last file, its series that are done, and all that are."""

    file: int = 0
    within: int = 0
    series: int = 0
    digest: str = ""  # of the names and sizes of the files so far
    stamps: str = ""  # of their times of change


class _SmallFile(NamedTuple):
    name: str
    series_name: str
    content: bytes | Path


@dataclass(frozen=True)
class _FileRun:
    """Small files, which the worker parses."""

    files: list[_SmallFile]
    options: Options
    layout: PlainLayout | None

    def batches(self) -> Iterator[RawCurves]:
        return Batcher(1.0).gather(series for file in self.files for series in self._series(file))

    def _series(self, file: _SmallFile) -> Iterator[tuple[Hashable, object]]:
        try:
            with readable():
                content = (
                    file.content.read_bytes() if isinstance(file.content, Path) else file.content
                )
            reading = None if self.layout is None else self.layout.read(content)
            if reading is None:
                reading = interpret(
                    read_table(
                        Source(file.name, partial(io.BytesIO, content)),
                        replace(self.options, notes=[]),
                    )
                )
        except InputError as error:
            yield file.series_name, InputError(f"{file.name}: {error}")
            return
        if reading.ids is None:
            yield file.series_name, reading
            return
        raw = from_reading(reading)
        for row, name in enumerate(raw.ids.tolist()):
            own = raw.part(row, row + 1)
            yield (
                f"{file.series_name}:{name}",
                Reading(
                    own.time,
                    own.value,
                    own.error,
                    offsets=None
                    if own.band is None
                    else np.array([*raw.labels, None], dtype=object)[own.band],
                    unit=own.unit,
                ),
            )


@dataclass(frozen=True)
class _Rest:
    """A source without the series that are done, and with a prefix to its series' names."""

    source: CurveSource
    done: int
    prefix: str

    def batches(self) -> Iterator[RawCurves]:
        done = self.done
        for raw in self.source.batches():
            if done < len(raw):
                raw = raw.part(done, len(raw))
                yield (
                    replace(raw, ids=self.prefix + raw.ids.astype(str).astype(object))
                    if self.prefix
                    else raw
                )
                done = 0
            else:
                done -= len(raw)


def _read_long(options: Options, table: "pa.Table") -> RawCurves:
    return from_reading(interpret(Table.of(parquet_frame(table), replace(options, notes=[]))))


class Survey:
    def __init__(
        self,
        source: Input,
        unit: str | None,
        joins: bool,
        start: Position,
        outputs: list[Path],
        batcher: Batcher,
        is_remote: bool,
    ) -> None:
        self.source, self.start, self.batcher, self.is_remote = source, start, batcher, is_remote
        self._options = partial(source.options, unit=unit)
        self._outputs = {path.resolve() for path in outputs}
        self._output_names = {path.name for path in outputs}
        self._positions: deque[Position] = deque()
        self._series = start.series
        self._said: set[str] = set()
        self._joins, self._folder = joins, list[Source]()
        self._layout: PlainLayout | None = None
        self._files_seen = 0
        self._has_unique_stems = len({_stem(Path(file).name) for file in source.files}) == len(
            source.files
        )

    def after(self, finished: int) -> Position:
        """The position once the next task, of this many series, is done."""
        self._series += finished
        return self._positions.popleft()._replace(series=self._series)

    def __iter__(self) -> Iterator[CurveSource]:
        run: list[_SmallFile] = []
        last = Position()
        for file, name, position in self._files():
            is_small = self._is_small(file) and position.within == 0
            if run and (
                not is_small
                or len(run) >= self.batcher.room()[0]
                or len(run) * file.size > 8 * _SMALL_FILE
            ):
                yield self._flush(run, last)
                run = []
            if is_small:
                run.append(self._small(file, name))
                last = position
            else:
                yield from self._large(file, name, position)
        if run:
            yield self._flush(run, last)

    def _flush(self, run: list[_SmallFile], last: Position) -> _FileRun:
        self.batcher.taken += len(run)
        self._positions.append(last._replace(within=_WHOLE_FILE))
        return _FileRun(run, self._options(), self._layout)

    def _files(self) -> Iterator[tuple[Source, str, Position]]:
        """Those that are not done, each with its series' name and where to start in it."""
        digest, stamps, start, last_name = hashlib.sha256(), hashlib.sha256(), self.start, None
        is_verified, index = start.series == 0, -1
        files = (
            file
            for file in sources(self.source.files)
            if not (
                file.path
                and file.path.name in self._output_names
                and file.path.resolve() in self._outputs
            )
        )
        for index, file in enumerate(self._folders(files) if self._joins else files):
            digest.update(f"{PurePath(file.name).name}\0{file.size}\0".encode(errors="replace"))
            stamps.update(f"{file.changed}\0".encode())
            name = _stem(
                PurePath(file.name).name
                if self._has_unique_stems and not file.is_member
                else file.name
            )
            name, last_name = file.name if name == last_name or self._joins else name, name
            if index < start.file:
                continue
            is_same = digest.hexdigest() == start.digest and start.stamps in (
                "",
                stamps.hexdigest(),
            )
            if not (is_verified := is_verified or is_same):
                break
            done = start.within if index == start.file else 0
            if done < _WHOLE_FILE:
                yield file, name, Position(index, done, 0, digest.hexdigest(), stamps.hexdigest())
        if not is_verified:
            raise InputError(
                "Cannot resume: the input files have changed. Give the same files, or another "
                "--output."
            )
        if index < 0:
            raise InputError(
                f"There are no files in {', '.join(self.source.files)}. Check the path."
            )

    def _folders(self, files: Iterator[Source]) -> Iterator[Source]:
        """One stand-in for the files of each folder, which `_read` then takes together."""
        for folder, members in groupby(
            files, lambda file: (file.path or PurePath(file.name)).parent
        ):
            self._folder = []
            for file in members:
                with readable(), file.open() as stream:
                    self._folder.append(file._replace(open=partial(io.BytesIO, stream.read())))
            name = folder.name or Path(self.source.files[0]).resolve().parent.name
            size, changed = (
                sum(file.size for file in self._folder),
                max(file.changed for file in self._folder),
            )
            yield Source(name, self._folder[0].open, True, size, None, changed)

    def _is_alone(self, file: Source) -> bool:
        return len(self.source.files) == 1 and not file.is_member

    def _is_small(self, file: Source) -> bool:
        return (
            not self._joins
            and 0 < file.size <= _SMALL_FILE
            and not self._is_alone(file)
            and not self._is_parquet(file)
        )

    def _is_parquet(self, file: Source) -> bool:
        return (
            file.path is not None
            and file.path.suffix.lower() not in (".csv", ".txt", ".dat")
            and is_parquet(file.path)
        )

    def _small(self, file: Source, name: str) -> _SmallFile:
        """The first few are also read here, for their notes and their layout."""
        self._files_seen += 1
        is_sample = self._layout is None and self._files_seen <= _MAX_NOTES
        if file.path is not None and not is_sample:
            return _SmallFile(file.name, name, file.path.resolve())
        try:
            with readable(), file.open() as stream:
                content = stream.read()
        except InputError:
            return _SmallFile(file.name, name, file.path or b"")
        if is_sample and not isinstance(
            reading := self._read(file._replace(open=partial(io.BytesIO, content))), InputError
        ):
            self._layout = None if self.source.missing else PlainLayout.of(content, reading)
        return _SmallFile(file.name, name, content)

    def _read(self, file: Source) -> Reading | InputError:
        try:
            options = self._options()
            reading = (
                read_sources(self._folder, options)
                if self._joins
                else interpret(read_table(file, options))
            )
        except InputError as error:
            return InputError(f"{file.name}: {error}")
        self._say(file, reading.notes)
        return reading

    def _say(self, file: Source, notes: tuple[str, ...]) -> None:
        for note in notes:
            topic = getattr(note, "topic", note)
            if topic not in self._said and len(self._said) < _MAX_NOTES:
                self._said.add(topic)
                say(f"{file.name}: {note}")

    def _large(self, file: Source, name: str, position: Position) -> Iterator[CurveSource]:
        prefix, done, within = "" if self._is_alone(file) else f"{name}:", position.within, 0
        parts: list[tuple[CurveSource, int]]
        try:
            parts = [(part, part.series) for part in self._parquet_parts(file)]
        except InputError as error:
            parts, prefix = (
                [
                    (raw, 1)
                    for raw in Batcher(1.0).gather([(name, InputError(f"{file.name}: {error}"))])
                ],
                "",
            )
        if not parts:
            reading = self._read(file)
            if isinstance(reading, InputError) or reading.ids is None:
                raw, prefix = next(Batcher(1.0).gather([(name, reading)])), ""
            else:
                raw = from_reading(reading)
            parts = [(raw, len(raw))]
        for part, count in parts:
            rest, within = _Rest(part, max(0, done - within), prefix), within + count
            if rest.done >= count:
                continue
            if self.is_remote and isinstance(part, ParquetPart):
                self._positions.append(position._replace(within=within))
                yield rest
                continue
            reached = within - count + rest.done
            for piece in (piece for raw in rest.batches() for piece in self.batcher.split(raw)):
                self._positions.append(position._replace(within=(reached := reached + len(piece))))
                yield piece

    def _parquet_parts(self, file: Source) -> list[ParquetPart | ScatteredParquet]:
        """None for a file that the reader should take whole."""
        if file.path is None or not self._is_parquet(file):
            return []
        source, path = self.source, file.path.resolve()
        named = ColumnNames(
            source.id, next(iter(source.time or ()), None), source.value, source.error, source.band
        )
        with opened(path) as parquet:
            depths = leaf_depths(parquet.schema_arrow)
            is_nested = any(depths.values())
            if not is_nested and parquet.metadata.num_rows <= _SAMPLE_ROWS:
                return []
            head = None if is_nested else next(parquet.iter_batches(_SAMPLE_ROWS))
        if head is None:
            columns = find_columns(depths, named, "--{}")
            found = ", ".join(
                f"{role} = {column}" for role, column in columns._asdict().items() if column
            )
            self._say(file, (f"One series per row: {found}.",))
            return parquet_parts([path], columns, "--{}")
        table = Table.of(parquet_frame(head), self._options())
        roles = assign_roles(table)
        if roles.id is None or len(roles.time.columns) != 1:
            return []
        self._say(
            file, tuple(note.partition(": ")[2] or note for note in interpret(table).notes[:1])
        )
        columns = ColumnNames(
            *(
                NONE if c is None else table.names[c]
                for c in (roles.id, *roles.time.columns, roles.value, roles.error, roles.offsets)
            )
        )
        pinned = replace(
            self._options(),
            **{role: name for role, name in columns._asdict().items() if role != "flags"},
        )
        return parquet_parts([path], columns, read_long=partial(_read_long, pinned))


def _stem(name: str) -> str:
    return re.sub(r"(?<=[^/])(\.[A-Za-z]\w{0,6})?(\.(gz|bz2|xz))?$", "", name, count=1)
