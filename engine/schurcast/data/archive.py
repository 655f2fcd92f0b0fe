"""The saved format: a zip file of one JSON manifest and npy arrays. docs/files.md describes it.

Nothing is unpickled, and only the classes that the caller lists are built.
"""

import dataclasses
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import on_device, to_host
from ..errors import InputError
from .files.output import atomic
from .files.sources import check_size

FORMAT, VERSION = "schurcast", 1
_MANIFEST = "schurcast.json"


def write_archive(root: Any, path: Any, classes: Mapping[str, Any]) -> None:
    arrays: list[Any] = []

    def encoded(value: Any) -> Any:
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
        if classes.get(type(value).__name__) is not type(value):
            raise InputError(
                f"It holds {value!r}, and a saved file holds no code or outside objects. Save a "
                "model of schurcast's own methods and named basis functions, with plain names."
            )
        fields = {
            field.name: encoded(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"class": type(value).__name__, "fields": fields}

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


def is_archive(path: Any) -> bool:
    """By its start, so that a truncated one is still known for what it is."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as stream:
        return _MANIFEST.encode() in stream.read(64)


def read_archive(path: Any, classes: Mapping[str, type]) -> Any:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), str(path))
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT or manifest["version"] != VERSION:
                raise InputError(
                    f"{path} has the format version {manifest['version']}, and this schurcast "
                    f"reads version {VERSION}. Upgrade schurcast."
                )
            return _decoded(manifest["content"], archive, classes)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and npy each fail in their own way
        raise InputError(
            f"{path} is damaged, or was not written by save() ({type(error).__name__}: {error}). "
            "Copy it again, or fit and save again."
        ) from None


def _decoded(node: Any, archive: zipfile.ZipFile, classes: Mapping[str, type]) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(item, archive, classes) for item in node)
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
        return list(_decoded(node["list"], archive, classes))
    values = {
        name: _decoded(item, archive, classes)
        for name, item in node["dict" if "dict" in node else "fields"].items()
    }
    return values if "dict" in node else classes[node["class"]](**values)
