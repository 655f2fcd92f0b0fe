"""What `given=` means: the columns, besides the mean, that are in the model from the start."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import namespace, on_device, to_host
from schurcast.data.checks import as_floats, mask_of, one_of, refuse_where
from schurcast.data.observations import Observations
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.types import Array, TrendName


class EarlierFit(Protocol):
    """A `Fit`, whose whole model can start another."""

    def _as_regressors(self, data: Observations) -> "Regressors": ...


GivenPart: TypeAlias = TrendName | ArrayLike | EarlierFit
Given: TypeAlias = GivenPart | Sequence[GivenPart]

TRENDS = {"mean": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_EPSILON = float(np.finfo(float).eps)


@saved("Regressors")
@dataclass(frozen=True)
class Regressors:
    """A polynomial trend, sinusoids of known frequency, and the caller's own columns."""

    degree: int = 0
    frequencies: tuple[float, ...] = ()
    # For each of the caller's arrays, its labels (one offset each) or None for numbers.
    labels: tuple[tuple[str, ...] | None, ...] = ()
    covariates: Array | None = field(default=None, repr=False)  # (columns, samples), in our order

    def columns(self, time: Array, reach: float) -> tuple[list[Array], list[float]]:
        """Each column, and the size of the rounding error in its values."""
        xp = namespace(time)
        columns = [(time / reach) ** power for power in range(1, self.degree + 1)]
        noise = [_EPSILON] * self.degree
        for frequency in self.frequencies:
            turns = frequency * time
            angle = 2 * np.pi * (turns - xp.rint(turns))
            columns += [xp.cos(angle), xp.sin(angle)]
            noise += [_EPSILON * (1 + 4 * np.pi * frequency * reach)] * 2
        for column in () if self.covariates is None else xp.asarray(self.covariates):
            columns.append(column)
            noise.append(_EPSILON * float(abs(column).max()) if len(column) else 0.0)
        return columns, noise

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


def parse_given(given: Given | None, data: Observations) -> Regressors:
    degree, frequencies, labels, blocks = 0, [], [], []
    for part in _parts(given, data.given_length):
        if isinstance(part, str):
            degree = max(degree, TRENDS[one_of(part, "given", TRENDS)])
        elif hasattr(part, "_as_regressors"):
            earlier = part._as_regressors(data)
            degree = max(degree, earlier.degree)
            frequencies += earlier.frequencies
            labels += earlier.labels
            blocks += [] if earlier.covariates is None else [earlier.covariates]
        else:
            block, names = _encode(part, data.given_length, None)
            xp = namespace(data.time)
            block = xp.asarray(block if xp is not np else to_host(block))
            used = xp.isfinite(data.restore(data.time))
            for index, column in enumerate(block):
                remedy = "regressors must be finite wherever y is; put NaN in y to leave it out"
                refuse_where(used & ~xp.isfinite(column), column, f"given column {index}: ", remedy)
            blocks.append(data.take(block.T).T)
            labels.append(names)
    return Regressors(degree, tuple(frequencies), tuple(labels), _stack(blocks))


def _stack(blocks: list[Array]) -> Array | None:
    xp = namespace(*blocks)
    return xp.concatenate([xp.asarray(block) for block in blocks]) if blocks else None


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
        block = as_floats(values, "given")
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
