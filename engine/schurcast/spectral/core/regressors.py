"""What `given=` means: the columns, besides the mean, that are in the model from the start."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import on_device, to_host
from schurcast.data.checks import as_floats, mask_of, one_of, refuse_where
from schurcast.data.observations import Observations
from schurcast.data.saved import saved
from schurcast.errors import InputError, SchurcastWarning
from schurcast.spectral.core.constituents import Constituents
from schurcast.types import Array, Floats, Integers, TrendName


class EarlierFit(Protocol):
    """A `Fit`, whose whole model can start another."""

    def _as_regressors(self, data: Observations) -> "Regressors": ...


GivenPart: TypeAlias = TrendName | ArrayLike | EarlierFit
Given: TypeAlias = GivenPart | Sequence[GivenPart]

TRENDS = {"mean": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_MAX_LABELS = 12
_EPSILON = float(np.finfo(float).eps)


@saved("Regressors")
@dataclass(frozen=True)
class Regressors:
    """A polynomial trend, sinusoids of known frequency, tides, and the caller's own columns."""

    degree: int = 0
    frequencies: tuple[float, ...] = ()
    # For each of the caller's arrays, its labels (one offset each) or None for numbers.
    labels: tuple[tuple[str, ...] | None, ...] = ()
    covariates: Array | None = field(default=None, repr=False)  # (columns, samples), in our order
    names: tuple[str, ...] = ()  # of those columns
    bands: int = 0
    constituents: Constituents | None = None

    def columns(self, time: Floats, reach: Floats | float, band: Integers | None) -> list[Floats]:
        """`reach` is half the span. Each band but the first has a column for its offset."""
        columns = [(time / reach) ** power for power in range(1, self.degree + 1)]
        for frequency in self.frequencies:
            turns = frequency * time
            angle = 2 * np.pi * (turns - np.rint(turns))
            # A wave that the sampling makes constant must not leave its rounding as a column.
            noise = 16 * np.pi * _EPSILON * (1 + frequency * np.max(reach))
            for wave in (np.cos(angle), np.sin(angle)):
                is_constant = len(wave) > 1 and np.ptp(wave) < noise
                columns.append(np.full(len(wave), wave[0]) if is_constant else wave)
        columns += [] if self.constituents is None else self.constituents.columns(time)
        columns += [] if self.covariates is None else list(self.covariates)
        bands = max(self.bands, 0 if band is None else int(band.max(initial=0)) + 1)
        return (
            columns
            if band is None
            else columns + [np.equal(band, code).astype(float) for code in range(1, bands)]
        )

    def covariate_names(self) -> list[str]:
        """Files of format version 1 have none."""
        count = 0 if self.covariates is None else len(self.covariates)
        return list(self.names) or [f"given {k}" for k in range(count)]

    def at_new_times(self, given: Given | None, length: int, width: int) -> "Regressors":
        """The same model, with the caller's `width` columns replaced by their new values."""
        arrays = [part for part in _parts(given, length) if not isinstance(part, str)]
        if len(arrays) == len(self.labels):
            pairs = zip(arrays, self.labels, strict=True)
            covariates = _stack([_encode(array, length, labels)[0] for array, labels in pairs])
            if covariates is not None and len(covariates) == width:
                return replace(self, covariates=covariates)
        raise InputError(
            f"The fit was given {len(self.labels)} array(s) with {width} column(s) in all. Pass "
            "their values at the new times as given=, or call sinusoids(t) for the periodic part."
        )


def parse_given(
    given: Given | None, data: Observations, named: Mapping[str, Array] | None = None
) -> Regressors:
    """`named`: further columns, from a file."""
    degree, frequencies, labels, blocks, names = 0, [], [], [], []
    constituents = None
    parts = [(None, part) for part in _parts(given, data.given_length)]
    for title, part in [*parts, *(named or {}).items()]:
        if isinstance(part, str):
            degree = max(degree, TRENDS[one_of(part, "given", TRENDS)])
        elif hasattr(part, "_as_regressors"):
            earlier = part._as_regressors(data)
            degree = max(degree, earlier.degree)
            frequencies += earlier.frequencies
            constituents = earlier.constituents or constituents
            labels += earlier.labels
            blocks += [] if earlier.covariates is None else [earlier.covariates]
            names += earlier.covariate_names()
        else:
            block, own_labels = _encode(part, data.given_length, None)
            used = np.isfinite(data.restore(data.time))
            for index, column in enumerate(block):
                remedy = "regressors must be finite wherever y is; put NaN in y to leave it out"
                refuse_where(used & ~np.isfinite(column), column, f"given column {index}: ", remedy)
            blocks.append(data.take(block.T).T)
            labels.append(own_labels)
            names += (
                [title]
                if title and not own_labels
                else _names(part, own_labels, len(names), len(block))
            )
            for column, name in zip(blocks[-1], names[-len(block) :], strict=False):
                _warn_if_labels(column, name)
    covariates = _stack(blocks)
    return Regressors(
        degree,
        tuple(frequencies),
        tuple(labels),
        covariates,
        tuple(names),
        len(data.bands),
        constituents,
    )


def _names(part: object, labels: tuple[str, ...] | None, first: int, count: int) -> list[str]:
    if labels is not None:
        return [f"offset {label}" for label in labels]
    own = list(getattr(part, "columns", [getattr(part, "name", None)]))
    is_named = len(own) == count and all(isinstance(name, str) and name for name in own)
    return own if is_named else [f"given {first + k}" for k in range(count)]


def _warn_if_labels(column: Floats, name: str) -> None:
    if (column[:1000] % 1).any():
        return
    distinct = np.unique(column)
    if 3 <= len(distinct) <= min(_MAX_LABELS, len(column) / 4) and not (distinct % 1).any():
        warnings.warn(
            f"The column {name!r} holds only {len(distinct)} whole numbers, and is fitted as one "
            "slope. If they label instruments or filters, give them as the band, for an offset "
            "each.",
            SchurcastWarning,
            stacklevel=5,
        )


def _stack(blocks: list[Floats]) -> Floats | None:
    return np.concatenate(blocks) if blocks else None


def _parts(given: Given | None, length: int) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, tuple | list) and len(given) != length:
        is_whole = [isinstance(p, str) or np.shape(p)[:1] in ((), (length,)) for p in given]
        if all(is_whole) and not any(isinstance(part, int | float) for part in given):
            return list(given)
    return [given]


def _encode(
    values: Any, length: int, labels: tuple[str, ...] | None
) -> tuple[Array, tuple[str, ...] | None]:
    """(columns, samples) of numbers, or of indicators for a column of labels."""
    if on_device(values) or not _holds_labels(values):
        block = to_host(as_floats(values, "given"))
        block = block[:, None] if block.ndim == 1 else block
        labels = None
    else:
        text = np.asarray(values).astype(str)
        labels = labels or tuple(np.unique(text).tolist())
        if unknown := set(text.tolist()) - set(labels):
            raise InputError(f"given has the new label {min(unknown)!r}; the fit knows {labels}.")
        block = (text[:, None] == np.array(labels)).astype(float)
    if block.ndim != 2 or len(block) != length:
        raise InputError(
            f"given has the shape {block.shape}; it needs one row for each of the {length} samples."
        )
    return block.T, labels


def _holds_labels(values: Any) -> bool:
    if str(getattr(values, "dtype", "")) == "category":
        return True
    array = np.asarray(values)
    if array.ndim != 1 or mask_of(values) is not None:
        return False
    return array.dtype.kind in "US" or (
        array.dtype.kind == "O" and any(isinstance(item, str) for item in array)
    )
