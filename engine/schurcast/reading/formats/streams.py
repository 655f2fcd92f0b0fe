"""Files and the members of archives as seekable streams of unpacked bytes."""

import bz2
import gzip
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import PurePath
from tempfile import SpooledTemporaryFile
from typing import IO, Any, NamedTuple

from schurcast.data.checks import check_size
from schurcast.errors import InputError

_IN_MEMORY = 32 << 20
_CHUNK = 1 << 20
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}  # a zip file with these is no archive
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
)


class File(NamedTuple):
    name: str  # within its folder or archive, or as the caller gave it
    open: Callable[[], IO[bytes]]
    is_member: bool = False
    size: int = 0
    path: str | None = None  # or URL, if it can be opened at any time and from any process
    changed: object = 0  # when it, or its archive, was last changed
    folder: str = ""  # below the one that holds all the input, such as "band=g"
    keys: tuple[tuple[str, object], ...] = ()  # of its partition, such as (("band", "g"),)
    is_streamed: bool = False  # it must be read before the next file is asked for


def spool() -> IO[bytes]:
    return SpooledTemporaryFile(_IN_MEMORY)


def size_of(stream: IO[bytes]) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def starts(stream: IO[bytes], size: int = 512) -> bytes:
    stream.seek(0)
    head = stream.read(size)
    stream.seek(0)
    return head


def copied(stream: IO[Any], share_read: Callable[[], float] = lambda: 1.0) -> IO[bytes]:
    """The size of the whole is projected from the share read, so that a refusal comes early."""
    copy = spool()
    while chunk := stream.read(_CHUNK):
        copy.write(chunk.encode() if isinstance(chunk, str) else chunk)
        if copy.tell() > _IN_MEMORY:
            check_size(max(copy.tell(), 0.9 * copy.tell() / share_read()))
    copy.seek(0)
    return copy


@contextmanager
def readable() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"It is truncated or damaged ({error}). Download or copy it again."
        ) from None
    except OSError as error:
        is_absent = isinstance(error, FileNotFoundError)
        cause = error.strerror or ("it was not found" if is_absent else error)
        raise InputError(f"It cannot be read: {cause}. Check the path and the file.") from None


def unpacked(source: File, stack: ExitStack, *, is_archive: bool = False) -> IO[bytes]:
    stream = stack.enter_context(source.open())
    if not stream.seekable():
        stream = stack.enter_context(copied(stream))
    packed, size = stream, size_of(stream)
    head = starts(stream, 10)
    for magic, unpack in _UNPACKERS.items():
        if head.startswith(magic) and (magic != b"BZh" or head[4:] == b"1AY&SY"):
            stream = unpack(packed)
            if is_archive:
                return stack.enter_context(stream)
            return stack.enter_context(copied(stream, lambda: max(packed.tell(), 1) / size))
    if not is_archive:
        check_size(size)
    return stream


def is_data(name: str) -> bool:
    """Whether a file within a folder or an archive is neither hidden nor a readme."""
    path = PurePath(name)
    is_hidden = any(part.startswith((".", "__MACOSX")) and part != ".." for part in path.parts)
    return not is_hidden and not any(word in path.name.lower() for word in ("readme", "license"))


def members(source: File) -> Iterator[File]:
    """Of a tar or zip archive; of any other file, the file itself."""
    with ExitStack() as stack:
        try:
            stream = unpacked(source, stack, is_archive=True)
            head = starts(stream)
            archive = zipfile.ZipFile(stream) if head.startswith(b"PK\3\4") else None
        except (OSError, *_DAMAGE):  # reading it will say what is wrong
            yield source
            return
        if archive is not None and _DOCUMENT_PARTS.isdisjoint(archive.namelist()):
            for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                if entry.flag_bits & 1:
                    raise InputError("It needs a password; unpack it first.")
                if not entry.is_dir() and is_data(entry.filename):
                    yield _member(entry.filename, entry.file_size, partial(archive.open, entry))
        elif head[257:262] == b"ustar":
            tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r|"))
            for member in tar:
                if member.isfile() and is_data(member.name):
                    yield _member(member.name, member.size, partial(tar.extractfile, member))
        else:
            yield source


def _member(name: str, size: int, opened: Callable[[], Any]) -> File:
    check_size(size, name)
    return File(name, lambda: copied(opened()), is_member=True, size=size, is_streamed=True)
