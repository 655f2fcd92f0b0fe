"""Lists the data files behind paths, URLs, folders, archives and HATS catalogs."""

import glob
import io
import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from configparser import ConfigParser
from contextlib import suppress
from functools import partial
from itertools import islice, takewhile, zip_longest
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import IO, Any, cast
from urllib.parse import unquote

from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import Note, about_file
from schurcast.reading.formats.streams import File, copied, is_data, members, readable
from schurcast.reading.options import Options
from schurcast.types import Files

_ARCHIVE_ENDINGS = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_PARQUET_ENDINGS = (".parquet", ".parq", ".pq")
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".gz")
_URL = re.compile(r"[a-z][\w+.-]+(://|::)", re.I)
# What Spark, Hive and Dask leave beside the parts.
_MARKER = re.compile(r"(^|/)_(SUCCESS|temporary/|(common_)?metadata$|delta_log/|started|committed)")
# How Spark, Dask, pyarrow, DuckDB and polars name the parts of one table.
_PART = re.compile(r"part[-._]?\d|\d+\.part|[0-9a-f]{32}-\d|data_\d+\.parquet|0{7}\d\.", re.I)
_PART_IN_PARTITION = re.compile(r"data_\d+\.|.*\.(parquet|parq|pq)$", re.I)
_HIDDEN = re.compile(r"(^|/)_[^=/]*(/|$)")
_MEMBERS_TESTED = 100  # of an archive, for whether it holds a dataset


def listed_files(
    paths: Files, options: Options, is_verbatim: bool = False, outputs: Collection[Path] = ()
) -> Iterator[File]:
    """Each must be read before the next is asked for, because an archive is streamed.

    With `is_verbatim`, folders and archives are no datasets: all their visible files are listed.
    `outputs` are the resolved paths of files that the caller writes, and so are no input.
    """
    given = paths if isinstance(paths, list | tuple) else [paths]
    given = [match for path in given for match in _matches(path)]
    for path, above in zip(given, _below_common_folder(given), strict=True):
        if hasattr(path, "read"):
            yield File(
                str(getattr(path, "name", "the stream")), partial(copied, cast(IO[Any], path))
            )
        elif str(path) == "-":
            yield File("standard input", partial(copied, getattr(sys.stdin, "buffer", sys.stdin)))
        elif not isinstance(path, str | os.PathLike):
            raise InputError(f"{path!r} is no file; give a path, an open file, or a list of them.")
        else:
            try:
                with readable():
                    for file in _behind(os.fspath(path), options, is_verbatim, outputs):
                        within = PurePosixPath(above, file.name * file.is_member).parent
                        is_plain = "Norder=" in file.name or within.name == ""
                        yield file if is_plain else file._replace(folder=str(within))
            except InputError as error:
                raise type(error)(about_file(str(path), error)) from None


def _matches(path: Any) -> list[Any]:
    """Of a pattern that no shell has expanded."""
    if not isinstance(path, str | os.PathLike) or _URL.match(str(path)) or os.path.exists(path):
        return [path]
    return sorted(glob.glob(os.path.expanduser(path), recursive=True)) or [path]


def _below_common_folder(paths: Sequence[object]) -> list[str]:
    """What tells several paths apart, such as id=A/part-0.parquet, may be keys of partitions."""
    if len(paths) < 2 or not all(isinstance(path, str | os.PathLike) for path in paths):
        return [""] * len(paths)
    parts = [Path(os.path.abspath(str(path))).parts for path in paths]
    common = sum(
        1 for _ in takewhile(lambda names: len(set(names)) == 1, zip(*parts, strict=False))
    )
    return ["/".join(path_parts[common:]) for path_parts in parts]


def _behind(
    path: str, options: Options, is_verbatim: bool, outputs: Collection[Path]
) -> Iterator[File]:
    files = _at_url(path) if _URL.match(path) else _on_disk(path, not is_verbatim)
    names = tuple(output.name for output in outputs)
    files = [
        file
        for file in files
        if not (file.name.endswith(names) and file.path and Path(file.path).resolve() in outputs)
    ]
    if len(files) == 1 and not files[0].is_member:
        (file,) = files
        if is_verbatim or not _packs_dataset(file):
            yield from _unpacked(file, "")
            return
        files = _spooled_members(file)
    for file in files if is_verbatim else _data_among(files, options):
        if file.name.lower().endswith(_ARCHIVE_ENDINGS):
            yield from _unpacked(file, f"{file.name}/")
        else:
            yield file


def _unpacked(file: File, prefix: str) -> Iterator[File]:
    """A pipe can be read only once, and Parquet is no archive, so neither is looked into."""
    if file.size == 0 or file.name.lower().endswith(_PARQUET_ENDINGS):
        yield file
        return
    for member in members(file):
        name = file.name if member is file else prefix + member.name
        yield member._replace(name=name, changed=file.changed)


def _on_disk(path: str, follows_links: bool) -> list[File]:
    top = Path(path).expanduser()
    if not top.is_dir():
        return [_local(str(top), str(top), False)]
    files = []
    seen = set()
    for root, folders, names in os.walk(top, followlinks=follows_links):
        # A link may lead to a folder that is listed already.
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        within = Path(root).relative_to(top).as_posix()
        for name in sorted(names):
            if is_data(relative := name if within == "." else f"{within}/{name}"):
                files.append(_local(relative, os.path.join(root, name), True))
    return files


def _local(name: str, path: str, is_member: bool) -> File:
    path = os.path.abspath(path)
    file = File(name, partial(_opened, path), is_member)
    if not os.path.isfile(path):
        return file
    facts = os.stat(path)
    return file._replace(size=facts.st_size, path=path, changed=facts.st_mtime_ns)


def _opened(path: str) -> IO[bytes]:
    return open(path, "rb")


def _opened_remote(system: Any, path: str) -> IO[bytes]:
    """Parquet is read in ranges where the server can do that. Anything else is fetched whole."""
    if "memory" in system.protocol:  # its open files share one position
        return io.BytesIO(system.cat_file(path))
    if path.lower().endswith(_PARQUET_ENDINGS):
        stream = system.open(path, "rb", cache_type="none")
        with suppress(ValueError):
            stream.seek(-1, os.SEEK_END)
            stream.read(1)
            stream.seek(0)
            return stream
    with system.open(path, "rb", block_size=0 if "://" in path else None) as stream:
        return copied(stream)


def _at_url(url: str) -> list[File]:
    fsspec = optional("fsspec", "A URL", "io")
    try:
        system, root = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"fsspec cannot open this kind of URL ({error}).") from None
    if "file" in system.protocol:
        return _on_disk(root, True)

    def remote(name: str, path: str, facts: dict[str, Any], is_member: bool) -> File:
        # Another process has its own memory file system.
        address = None if "memory" in system.protocol else system.unstrip_protocol(path)
        changed = next((facts[k] for k in ("mtime", "LastModified", "ETag") if k in facts), 0)
        opener = partial(_opened_remote, system, path)
        return File(name, opener, is_member, facts.get("size") or 0, address, changed)

    if "*" in root:
        matches = sorted(system.glob(root, detail=True).items())
        return [remote(path, path, facts, False) for path, facts in matches]
    facts = system.info(root)
    # A web server calls the page that lists a folder a file.
    if facts["type"] == "file" and facts.get("mimetype") != "text/html":
        return [remote(url, root, facts, False)]
    files = []
    for path, facts in sorted(system.find(root.rstrip("/") + "/", detail=True).items()):
        name = path.removeprefix(root.rstrip("/")).lstrip("/")
        if is_data(name := unquote(name) if "://" in path else name):
            files.append(
                remote(name, path, facts if facts.get("size") else system.info(path), True)
            )
    return files


def is_parquet(file: File) -> bool:
    """By its ending, so that a damaged part is still known for one, or else by its first bytes."""
    name = file.name.lower()
    if name.endswith(_PARQUET_ENDINGS) or name.endswith(_TEXT_ENDINGS) or file.path is None:
        return name.endswith(_PARQUET_ENDINGS)
    try:
        with file.open() as stream:
            return stream.read(4) == b"PAR1"
    except OSError:
        return False


def are_parts(files: Sequence[File]) -> bool:
    """Whether the files are named as a library names the parts of one table."""
    return len(files) > 1 and all(map(_is_part, files))


def _is_part(file: File) -> bool:
    name = PurePosixPath(file.name).name
    is_in_partition = "=" in (file.folder or file.name.removesuffix(name))
    return bool(_PART.match(name) or (is_in_partition and _PART_IN_PARTITION.match(name)))


def _packs_dataset(file: File) -> bool:
    if not file.name.lower().endswith(_ARCHIVE_ENDINGS):
        return False
    names = (member.name.lower() for member in islice(members(file), _MEMBERS_TESTED))
    return any(name.endswith(_PARQUET_ENDINGS) for name in names)


def _spooled_members(archive: File) -> list[File]:
    """Parquet is read from its end, and more than once, so the members go to a temporary file."""
    store = _Store()
    files = [
        member._replace(open=store.add(member), changed=archive.changed, is_streamed=False)
        for member in members(archive)
    ]
    return sorted(files, key=lambda file: file.name)


class _Store:
    """Files end to end in one temporary file, which goes when nothing refers to it."""

    def __init__(self) -> None:
        self._file = TemporaryFile()  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def add(self, member: File) -> "partial[IO[bytes]]":
        start = self._file.tell()
        with member.open() as stream:
            self._file.writelines(iter(partial(stream.read, 1 << 20), b""))
        self._file.flush()
        return partial(self._open, start, self._file.tell())

    def _open(self, start: int, stop: int) -> IO[bytes]:
        import mmap

        pa = optional("pyarrow", "A Parquet file", "io")
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return pa.BufferReader(memoryview(mapped)[start:stop])


def _data_among(files: list[File], options: Options) -> list[File]:
    """Of a folder: without markers, and without what lies beside the parts of a dataset."""
    files = [file for file in files if not _MARKER.search(file.name)]
    if any("Norder=" in file.name for file in files):
        return _hats_partitions(files)
    # As for pyarrow.dataset, a leading underscore hides a part.
    is_part = [_is_part(f) and is_parquet(f) and not _HIDDEN.search(f.name) for f in files]
    if 2 * sum(is_part) <= len(files):
        return files
    parts = [file for file in files if is_parquet(file) and not _HIDDEN.search(file.name)]
    if others := sorted({file.name for file in files} - {file.name for file in parts}):
        template = (
            "The folder holds a Parquet dataset, so {count:,} other file(s) such as {name} were "
            "passed over."
        )
        options.note(Note(template, warns=True, count=len(others), name=others[0]))
    return parts


def with_partition_keys(files: Sequence[File]) -> list[File]:
    """From folders such as band=g. A key is a number only if all its labels survive as one.

    Where parts lie in folders without a key, the name of each level is a label too.
    """
    folders = [file.folder for file in files]
    keys = dict.fromkeys(key for folder in folders for key in re.findall(r"([^/=]+)=", folder))
    labels: dict[str, list[Any]] = {}
    if keys and (len(files) > 1 or is_parquet(files[0])):
        pa = optional("pyarrow", "A partitioned folder", "io")
        dataset = optional("pyarrow.dataset", "A partitioned folder", "io")
        hive = dataset.HivePartitioning(pa.schema([(key, pa.string()) for key in keys]))
        found = [dataset.get_partition_keys(hive.parse(f"{folder}/")) for folder in folders]
        labels = {key: [partition.get(key) for partition in found] for key in keys}
    if are_parts(files):
        levels = zip_longest(*([name for name in f.split("/") if "=" not in name] for f in folders))
        varying = (list(names) for names in levels if len(set(names)) > 1)
        labels |= {"folder" + f" {k + 1}" * bool(k): names for k, names in enumerate(varying)}
    for key, texts in labels.items():
        if all(text is None or re.fullmatch(r"0|-?[1-9]\d{0,18}", text) for text in texts):
            labels[key] = [None if text is None else int(text) for text in texts]
    return [
        file._replace(keys=tuple((key, key_values[k]) for key, key_values in labels.items()))
        for k, file in enumerate(files)
    ]


def _hats_partitions(files: list[File]) -> list[File]:
    """Those of a collection's primary catalog. A margin repeats objects of its neighbours."""
    partitions = [file for file in files if "Norder=" in file.name]
    for file in files:
        path = PurePosixPath(file.name)
        if not path.name.endswith("properties"):
            continue
        with file.open() as stream:
            parser = ConfigParser(interpolation=None, strict=False, allow_no_value=True)
            parser.read_string("[DEFAULT]\n" + stream.read().decode(errors="replace"))
        properties = parser.defaults()
        if path.name == "collection.properties":
            primary = path.parent / PurePosixPath(properties.get("hats_primary_table_url", "")).name
            kept = [f for f in partitions if primary in PurePosixPath(f.name).parents]
        elif properties.get("dataproduct_type") in ("margin", "index", "association"):
            kept = [f for f in partitions if path.parent not in PurePosixPath(f.name).parents]
        else:
            continue
        partitions = kept or partitions
    return partitions
