"""Tables for programs. A file appears whole or not at all."""

from __future__ import annotations

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.types import FilePath

if TYPE_CHECKING:
    import pandas as pd

TABLE_FORMATS = (".csv", ".tsv", ".txt", ".json", ".parquet", "")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def check_writable(path: FilePath) -> Path:
    """Before the work is done, so that none is lost."""
    path = Path(path).expanduser()
    if path.is_dir():
        cause = "it is a folder"
    elif not path.parent.is_dir():
        cause = f"the folder {path.parent} does not exist"
    elif not os.access(path if path.exists() else path.parent, os.W_OK):
        cause = "permission is denied"
    else:
        return path
    raise InputError(f"Cannot write {path}: {cause}. Choose another path.")


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another path."
        ) from None


@contextmanager
def atomic(path: FilePath) -> Iterator[IO[bytes]]:
    path = check_writable(path)
    with writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device
            with path.open("wb") as stream:
                yield stream
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def table_format(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_FORMATS:
        raise InputError(
            f"Cannot write a table as {suffix}; end the name in .csv, .tsv, .json or .parquet."
        )
    if suffix == ".parquet":
        optional("pyarrow", "A Parquet file", "io")
    return suffix


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, dtype in frame.dtypes.items() if dtype.kind in "OU"]


def to_csv(frame: pd.DataFrame, header: bool = True, delimiter: str = ",") -> bytes:
    safe = frame.assign(**{name: frame[name].map(_as_text) for name in _text_columns(frame)})
    # With this line end, cells that hold either of its characters are quoted.
    text = safe.rename(columns=_as_text).to_csv(
        index=False, header=header, sep=delimiter, lineterminator="\r\n"
    )
    parts = text.split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts).encode(errors="replace")


def _to_json(frame: pd.DataFrame) -> bytes:
    cells = frame.astype(object).where(
        frame.notna() & ~frame.isin([float("inf"), -float("inf")]), None
    )

    def encoded(value: object) -> str:
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    rows = (json.dumps(row, default=encoded) for row in cells.to_dict("records"))
    return ("[" + ",\n ".join(rows) + "]\n").encode()


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    suffix = table_format(path)
    with atomic(path) as stream:
        if suffix == ".parquet":
            frame.astype(dict.fromkeys(_text_columns(frame), "string")).to_parquet(
                stream, index=False
            )
        elif suffix == ".json":
            stream.write(_to_json(frame))
        else:
            for first in range(0, max(1, len(frame)), 1 << 18):
                stream.write(
                    to_csv(
                        frame[first : first + (1 << 18)],
                        first == 0,
                        "\t" if suffix == ".tsv" else ",",
                    )
                )
