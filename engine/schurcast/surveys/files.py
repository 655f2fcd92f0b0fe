"""The series in files and folders, as sources that are read when and where they are needed."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path, PurePath

import numpy as np

from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cubes import cube_of, cube_paths, open_cubes
from schurcast.reading.formats.folders import are_parts, is_parquet, listed_files
from schurcast.reading.formats.streams import File, readable
from schurcast.reading.idle_options import note_idle_format_options
from schurcast.reading.options import Options
from schurcast.surveys.batches import CurveSource, Survey, growing_size
from schurcast.surveys.cubes import blocks
from schurcast.surveys.journal import WHOLE_FILE, Bookmark
from schurcast.surveys.parquet import Dataset
from schurcast.surveys.small_files import SMALL_FILE, Entry, FileGroup, PlainLayout
from schurcast.types import FilePath

_GROUP_BYTES = 8 * SMALL_FILE
_FILES_TRIED = 6  # for a plain layout


@dataclass(frozen=True)
class _Rest:
    """A source of one entry, without the series that are done, and with a prefix to their ids."""

    source: CurveSource
    entry: int
    done: int = 0
    done_ids: frozenset[str] = frozenset()
    prefix: str = ""

    @property
    def series(self) -> int:
        return max(1, self.source.series - self.done)

    @property
    def is_portable(self) -> bool:
        return self.source.is_portable

    def batches(self) -> Iterator[RawCurves]:
        done = self.done
        for raw in self.source.batches():
            raw = replace(raw, file=np.full(len(raw), self.entry))
            if self.prefix:
                raw = replace(raw, ids=self.prefix + raw.ids.astype(str).astype(object))
            is_new = np.arange(len(raw)) >= done
            done = max(0, done - len(raw))
            if self.done_ids:
                is_new &= [str(name) not in self.done_ids for name in raw.ids.tolist()]
            if is_new.any():
                yield raw if is_new.all() else raw.select(is_new)


class FileSurvey(Survey):
    """Each file is a series, or holds several. Parquet files with ids are parts of one table.

    Args:
        joins: Whether the files of each folder are one series.
        bookmark: Where to start.
        outputs: Files that the run writes, and so are no input.
    """

    def __init__(
        self,
        paths: Sequence[FilePath],
        options: Options,
        joins: bool = False,
        bookmark: Bookmark | None = None,
        outputs: Sequence[Path] = (),
    ) -> None:
        super().__init__(options.notes)
        self._paths = list(paths)
        self._options = options
        self._joins = joins
        self._bookmark = bookmark or Bookmark()
        self._outputs = {path.resolve() for path in outputs}
        self._layout: PlainLayout | None = None
        self._layouts_tried = 0
        self._cube_paths = cube_paths(self._paths, self._outputs)
        if self._cube_paths:
            self._cube = cube_of(open_cubes(self._cube_paths), options)
            self.cube = self._cube.layout

    def __iter__(self) -> Iterator[CurveSource]:
        return self._of_cube() if self._cube_paths else self._of_tables()

    def _of_cube(self) -> Iterator[CurveSource]:
        """All its files are one entry. A worker can open a single file by itself."""
        paths = self._cube_paths
        files = [File(path, io.BytesIO) for path in paths if "://" in path]
        files += listed_files([path for path in paths if "://" not in path], self._options, True)
        done = self._bookmark.enter(0, files)
        self.expected = max(0, self._cube.layout.series - done)
        for block in blocks(self._cube, is_portable=len(paths) == 1 and "://" not in paths[0]):
            if done < block.series:
                yield _Rest(block, 0, done)
            done = max(0, done - block.series)

    def _of_tables(self) -> Iterator[CurveSource]:
        bookmark = self._bookmark
        group: list[Entry] = []
        size = 0
        number = -1
        for number, (name, files, dataset) in enumerate(self._entries()):
            done = bookmark.enter(number, [_folder(name, files)] if self._joins else files)
            if done >= WHOLE_FILE:
                continue
            is_alone = self._is_alone(files)
            entry = Entry(name, files if dataset else list(map(_held, files)), number, is_alone)
            is_grouped = not (dataset or done or is_alone)
            if group and (
                not is_grouped or len(group) >= growing_size(number) or size > _GROUP_BYTES
            ):
                yield self._group(group)
                group = []
                size = 0
            if is_grouped:
                group.append(entry)
                size += sum(file.size for file in files)
            else:
                yield from self._rest(entry, dataset, done)
        if group:
            yield self._group(group)
        bookmark.check()
        if number < 0:
            listed = ", ".join(map(str, self._paths))
            raise InputError(f"There are no files in {listed}. Check the path.")

    def _is_alone(self, files: Sequence[File]) -> bool:
        if self._joins:
            return False
        return len(files) > 1 or (len(self._paths) == 1 and not files[0].is_member)

    def _group(self, entries: list[Entry]) -> FileGroup:
        for entry in entries:
            if self._layout is not None or self._layouts_tried >= _FILES_TRIED or self._joins:
                break
            self._layouts_tried += 1
            if 0 < entry.files[0].size <= SMALL_FILE:
                self._layout = PlainLayout.of(entry, self._options)
        options = replace(self._options, notes=[])
        return FileGroup(entries, options, self._layout, self._bookmark.is_verbatim)

    def _rest(self, entry: Entry, dataset: Dataset | None, done: int) -> Iterator[CurveSource]:
        is_verbatim = self._bookmark.is_verbatim
        done_ids = (self._bookmark.done_ids or frozenset()) if done else frozenset()
        prefix = f"{entry.name}:" if dataset and is_verbatim and not entry.is_alone else ""
        sources: Sequence[CurveSource]
        if dataset is None:
            options = replace(self._options, notes=[])
            sources = list(FileGroup([entry], options, None, is_verbatim).batches())
            if entry.is_alone and not len(sources[0].value):  # type: ignore[attr-defined]
                why = sources[0].failures[0]  # type: ignore[attr-defined]
                raise InputError(Note("No series could be searched. {why}", why=why))
        else:
            sources = dataset.sources()
        done = 0 if is_verbatim else done
        self.expected += sum(source.series for source in sources) - done
        for source in sources:
            if done < source.series:
                yield _Rest(source, entry.number, done, done_ids, prefix)
            done = max(0, done - source.series)

    def _entries(self) -> Iterator[tuple[str, list[File], Dataset | None]]:
        """Each with the name of its series."""
        is_verbatim = self._bookmark.is_verbatim
        files = listed_files(self._paths, self._options, is_verbatim, self._outputs)
        if self._joins:
            seen = set()
            for folder, members in groupby(files, lambda f: PurePath(f.path or f.name).parent):
                name = folder.name or Path(self._paths[0]).resolve().parent.name
                name = f"{folder.parent.name}/{name}" if name in seen and not is_verbatim else name
                seen.add(name)
                yield name, list(map(_held, members)), None
            return
        options = replace(self._options, notes=[], is_survey=True)
        files, listed = _listed_ahead(files)
        if not is_verbatim and (parts := list(filter(is_parquet, listed))):
            dataset = Dataset(parts, options)
            if dataset.files:
                note_idle_format_options(self._options, "Parquet files", ())
                yield "", dataset.files, dataset
                taken = set(map(id, dataset.files))
                listed = [file for file in listed if id(file) not in taken]
        if not is_verbatim and are_parts(listed):
            yield _stem(PurePath(self._paths[0]).name), listed, None
            listed = []
        self.expected += max(0, len(listed) - self._bookmark.position.file)
        has_unique_stems = len({_stem(Path(path).name) for path in self._paths}) == len(self._paths)
        last_stem = None
        for file in (file for some in (listed, files) for file in some):
            is_short = has_unique_stems and not file.is_member
            stem = _stem(PurePath(file.name).name if is_short else file.name)
            single = Dataset([file], options) if is_verbatim and is_parquet(file) else None
            name = file.name if stem == last_stem else stem
            yield name, [file], single if single and single.files else None
            last_stem = stem


def _listed_ahead(files: Iterator[File]) -> tuple[Iterator[File], list[File]]:
    """The files up to the first that must be read in its turn, as an archive's members must."""
    listed: list[File] = []
    for file in files:
        if file.is_streamed:
            return (file for some in ([file], files) for file in some), listed
        listed.append(file)
    return files, listed


def _held(file: File) -> File:
    """With the content of an archive's member, which is gone once the next is asked for."""
    if not file.is_streamed:
        return file
    with readable(), file.open() as stream:
        return file._replace(open=partial(io.BytesIO, stream.read()), is_streamed=False)


def _folder(name: str, files: Sequence[File]) -> File:
    size = sum(file.size for file in files)
    return files[0]._replace(name=name, size=size, changed=max(file.changed for file in files))  # type: ignore[type-var]


def _stem(name: str) -> str:
    return re.sub(r"(?<=[^/])(\.[A-Za-z]\w{0,6})?(\.(gz|bz2|xz))?$", "", name, count=1)
