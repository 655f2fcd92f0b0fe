"""The saved format: a zip file of one JSON manifest and npy arrays. docs/files.md describes it.

Nothing is unpickled, and only the classes registered with `@saved` are built.
"""

import dataclasses
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from schurcast.backend import on_device, to_host
from schurcast.data.checks import check_size
from schurcast.data.saved import CLASSES
from schurcast.errors import InputError
from schurcast.files.migrations import VERSION, Node, migrated
from schurcast.files.output import atomic
from schurcast.types import Array, FilePath

FORMAT = "schurcast"
_MANIFEST = "schurcast.json"


def write_archive(root: object, path: FilePath) -> None:
    arrays: list[Array] = []
    names = {kind: name for name, kind in CLASSES.items()}

    def encoded(value: object) -> Node:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) or on_device(value):
            arrays.append(to_host(value))
            return {"array": f"{len(arrays) - 1}.npy"}
        if isinstance(value, list | tuple):
            items = [encoded(item) for item in value]
            return items if isinstance(value, tuple) else {"list": items}
        if isinstance(value, dict):
            return {"dict": {name: encoded(item) for name, item in value.items()}}
        if type(value) not in names or not dataclasses.is_dataclass(value):
            raise InputError(
                f"It holds {value!r}, and a saved file holds no code or outside objects. Save a "
                "model of schurcast's own methods and named basis functions, with plain names."
            )
        fields = {
            field.name: encoded(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"class": names[type(value)], "fields": fields}

    manifest = json.dumps(
        {"format": FORMAT, "version": VERSION, "content": encoded(root)}, allow_nan=False
    )
    with atomic(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest, zipfile.ZIP_DEFLATED)
        for index, array in enumerate(arrays):
            with archive.open(
                zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=array.nbytes > 1 << 30
            ) as member:
                np.save(member, array, allow_pickle=False)


def is_archive(path: FilePath) -> bool:
    """By its start, so that a truncated one is still known for what it is."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as stream:
        return _MANIFEST.encode() in stream.read(64)


def read_archive(path: FilePath) -> object:
    """The classes that the file holds must have been imported."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), str(path))
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT or manifest["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"{path} has the format version {manifest['version']}, and this schurcast "
                    f"reads versions 1 to {VERSION}. Upgrade schurcast."
                )
            return _decoded(manifest["content"], archive, manifest["version"])
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and npy each fail in their own way
        raise InputError(
            f"{path} is damaged, or was not written by save() ({type(error).__name__}: {error}). "
            "Copy it again, or fit and save again."
        ) from None


def _decoded(node: Any, archive: zipfile.ZipFile, version: int) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(item, archive, version) for item in node)
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        with archive.open(node["array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the checksum is tested at the end
        return array
    if "list" in node:
        return list(_decoded(node["list"], archive, version))
    fields = node["dict"] if "dict" in node else migrated(node["class"], node["fields"], version)
    values = {name: _decoded(item, archive, version) for name, item in fields.items()}
    return values if "dict" in node else CLASSES[node["class"]](**values)
