"""Text in any encoding and with any line ends, as UTF-8."""

import codecs
import io
import re
import shutil
from contextlib import ExitStack
from typing import IO

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.formats.streams import spool, starts
from schurcast.reading.options import Options

_SAMPLE = 1 << 16  # bytes
_CHUNK = 1 << 18  # stays in the processor's cache
_ZERO_SHARE = 0.7  # of every other byte, in UTF-16 that is mostly digits
_NOT_IN_CP1252 = {0x81, 0x8D, 0x8F, 0x90, 0x9D}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BINARY = Note(
    "It is a binary file of no known kind. Give text, xlsx, Parquet, npy, ECSV or FITS, or name "
    "the text's encoding with {--encoding=}."
)


def _first_bytes_beyond_utf8(stream: IO[bytes]) -> bytes | None:
    """A sample of the lines that are not ASCII; None if the whole is UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    while chunk := stream.read(_CHUNK):
        if b"\0" in chunk:
            raise InputError(_BINARY)
        try:
            # The last chunk may have ended within a character.
            if not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
        except UnicodeDecodeError:
            return b"\n".join(line for line in chunk.splitlines() if not line.isascii())[:_SAMPLE]
    return None


def _legacy_encoding(sample: bytes) -> str:
    """A few accented letters fit many code pages, so Western is kept where it reads as well."""
    from charset_normalizer import from_bytes

    # Western words have accents among plain letters. In other scripts, all letters are high bytes.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if max(map(len, runs), default=0) <= 2 and _NOT_IN_CP1252.isdisjoint(sample):
        return "cp1252"
    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be", "utf_32"]).best()
    return "latin-1" if best is None else best.encoding


def _encoding(stream: IO[bytes], head: bytes, options: Options) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > _ZERO_SHARE * len(zeros) > 0:
            return encoding
    if (sample := _first_bytes_beyond_utf8(stream)) is None:
        return "utf-8"
    encoding = _legacy_encoding(sample)
    options.note(
        Note(
            "The text is not UTF-8; it was read as {encoding} ({--encoding=} changes that).",
            encoding=encoding,
        )
    )
    return encoding


def as_utf8(stream: IO[bytes], options: Options, stack: ExitStack) -> IO[bytes]:
    """The stream itself where it can be; lines then end in \\n or \\r\\n."""
    head = starts(stream, _SAMPLE)
    encoding = options.encoding or _encoding(stream, head, options)
    if _CONTROL.search(head.decode(encoding, "replace")):
        raise InputError(_BINARY)
    stream.seek(0)
    # A copy is needed for another encoding, an old Mac's line ends, or a byte-order mark.
    if (
        options.encoding is None
        and encoding == "utf-8"
        and not re.search(rb"\r[^\n]|\xef\xbb\xbf", head)
    ):
        return stream
    copy = stack.enter_context(spool())
    reader = io.TextIOWrapper(stream, encoding)
    writer = io.TextIOWrapper(copy, "utf-8", newline="")
    try:
        writer.write(reader.read(_SAMPLE).replace("\ufeff", ""))
        shutil.copyfileobj(reader, writer)
    except UnicodeError as error:
        raise InputError(
            Note(
                "It is truncated, or not {encoding} text ({cause}). Name the encoding with "
                "{--encoding=}.",
                encoding=encoding,
                cause=str(error),
            )
        ) from None
    finally:
        reader.detach()
        writer.detach()
    copy.seek(0)
    return copy
