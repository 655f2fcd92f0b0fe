"""A forecast's outside regressors as numbers: booleans as 0 and 1, and a column for each label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from schurcast import notes
from schurcast.backend import on_device, to_host
from schurcast.data.checks import as_floats
from schurcast.data.frames import LongFrame, is_frame
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.types import Floats

_MAX_LABELS = 100


def column_names(given: object) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else given
    are_names = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
    return tuple(names) if are_names else None  # type: ignore[arg-type]


def regressor_columns(values: Any, name: str) -> dict[str, Any]:
    """By name, from an array or a frame."""
    if is_frame(values):
        table = LongFrame(values, None)
        return {str(column): table.numbers(column) for column in table.frame.columns}
    if getattr(values, "ndim", None) == 1 and not on_device(values):
        return {str(getattr(values, "name", None) or "column 0"): values}
    if on_device(values) or getattr(getattr(values, "dtype", None), "kind", "O") not in "OUS":
        block = to_host(as_floats(values, name))
    else:
        block = np.array(values, dtype=object)
    if block.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {block.shape}; give one column per regressor.")
    return {f"column {k}": column for k, column in enumerate(np.atleast_2d(block.T))}


def _texts(column: Any) -> list[str | None]:
    import pandas as pd

    return [None if pd.isna(cell) else str(cell) for cell in np.asarray(column, dtype=object)]


def _labels(column: Any, name: str) -> tuple[str, ...] | None:
    """None for a column of numbers or booleans."""
    cells = np.asarray(column)
    is_category = str(getattr(column, "dtype", "")) == "category"
    if not is_category and not (
        cells.dtype.kind in "OUS" and any(isinstance(c, str) for c in cells)
    ):
        return None
    labels = tuple(sorted({text for text in _texts(column) if text is not None}))
    if not is_category and all(map(_is_number, labels)):
        return None
    if len(labels) > _MAX_LABELS:
        text = next((label for label in labels if not _is_number(label)), labels[0])
        raise InputError(
            f"The regressor {name!r} holds text such as {text!r}, with {len(labels):,} different "
            f"labels; the limit is {_MAX_LABELS}. Convert it to numbers, or merge its rare labels."
        )
    return labels


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


@saved("Coding")
@dataclass(frozen=True)
class Coding:
    names: tuple[str, ...]
    labels: tuple[tuple[str, ...] | None, ...]

    @classmethod
    def of(cls, columns: dict[str, Any]) -> Coding:
        return cls(tuple(columns), tuple(_labels(cells, name) for name, cells in columns.items()))

    @property
    def expanded_names(self) -> tuple[str, ...]:
        pairs = zip(self.names, self.labels, strict=True)
        return tuple(name for name, labels in pairs for _ in labels or [None])

    def encode(self, columns: dict[str, Any], name: str) -> Floats:
        """(samples, columns). They are matched by name if ours are all there, else by order."""
        if set(self.names) <= set(columns):
            columns = {regressor: columns[regressor] for regressor in self.names}
        if len(columns) != len(self.names):
            raise InputError(
                f"{name} has {len(columns)} column(s); give one for each of the "
                f"{len(self.names)} regressor(s)."
            )
        parts = []
        for regressor, labels, column in zip(
            self.names, self.labels, columns.values(), strict=True
        ):
            if not labels:
                parts.append(as_floats(column, f"{name} {regressor!r}"))
                continue
            texts = _texts(column)
            if unseen := {text for text in texts if text is not None} - set(labels):
                notes.warn(
                    f"The past of {regressor!r} lacks the label {min(unseen)!r}, which is ignored."
                )
            cells = np.array(texts, dtype=object)
            is_missing = np.array([text is None for text in texts], dtype=bool)
            parts += [np.where(is_missing, np.nan, cells == label) for label in labels]
        return np.column_stack(parts)


def checked(block: Floats, name: str, rows: int | None = None) -> Floats:
    if rows is not None and len(block) != rows:
        raise InputError(
            f"{name} has the shape {block.shape}; it needs one row for each of the {rows} samples."
        )
    if np.isinf(block).any() or np.isnan(block).all(axis=0).any():
        raise InputError(f"{name} has an infinite value or an empty column; give finite numbers.")
    return block
