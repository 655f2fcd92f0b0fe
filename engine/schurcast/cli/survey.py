"""The series in a search's files, read as they are needed."""

import hashlib
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

from schurcast.cli.options import Input
from schurcast.cli.terminal import say
from schurcast.data.curves import Curve, named_curves
from schurcast.errors import InputError
from schurcast.files.formats import read_table
from schurcast.files.reader import interpret
from schurcast.files.sources import Source, sources

_MAX_NOTES = 6


class Position(NamedTuple):
    """How far a search has come: the last file, its series that are done, and all that are."""

    file: int = 0
    within: int = 0
    series: int = 0
    digest: str = ""  # of the names and sizes of the files so far


class Survey:
    def __init__(self, source: Input, start: Position, outputs: list[Path]) -> None:
        self.source, self.start = source, start
        self.unit: str | None = None
        self._outputs = {path.name for path in outputs}
        self._positions: deque[Position] = deque()
        self._said: set[str] = set()
        self._has_unique_stems = len({_stem(Path(file).name) for file in source.files}) == len(
            source.files
        )

    def after(self, finished: int) -> Position:
        """The position once this many more series are done."""
        return [self._positions.popleft() for _ in range(finished)][-1]

    def __iter__(self) -> Iterator[Curve]:
        digest, start, last_name = hashlib.sha256(), self.start, None
        count, is_verified = start.series, start.series == 0
        files = (
            file
            for file in sources(self.source.files)
            if not (file.is_member and PurePath(file.name).name in self._outputs)
        )
        for index, file in enumerate(files):
            digest.update(f"{PurePath(file.name).name}\0{file.size}\0".encode(errors="replace"))
            name = _stem(
                PurePath(file.name).name
                if self._has_unique_stems and not file.is_member
                else file.name
            )
            name, last_name = file.name if name == last_name else name, name
            if index < start.file:
                continue
            if not (is_verified := is_verified or digest.hexdigest() == start.digest):
                break
            done = start.within if index == start.file else 0
            for within, curve in enumerate(islice(self._curves(file, name), done, None), done + 1):
                self._positions.append(
                    Position(index, within, count := count + 1, digest.hexdigest())
                )
                yield curve
        if not is_verified:
            raise InputError(
                "Cannot resume: the input files have changed. Give the same files, or another "
                "--output."
            )
        if count == 0:
            raise InputError(
                f"There are no files in {', '.join(self.source.files)}. Check the path."
            )

    def _curves(self, file: Source, name: str) -> Iterator[Curve]:
        try:
            reading = interpret(read_table(file, self.source.options()))
        except InputError as error:
            yield Curve(name, InputError(f"{file.name}: {error}"))
            return
        self.unit = self.unit or ("sample" if reading.t is None else reading.unit)
        for note in reading.notes:
            topic = getattr(note, "topic", note)
            if topic not in self._said and len(self._said) < _MAX_NOTES:
                self._said.add(topic)
                say(f"{file.name}: {note}")
        if reading.ids is None:
            yield Curve(name, tuple(reading))
        else:
            is_alone = len(self.source.files) == 1 and not file.is_member
            yield from (
                curve if is_alone else curve._replace(name=f"{name}:{curve.name}")
                for curve in named_curves(reading)
            )


def _stem(name: str) -> str:
    return re.sub(r"(?<=[^/])(\.[A-Za-z]\w{0,6})?(\.(gz|bz2|xz))?$", "", name, count=1)
