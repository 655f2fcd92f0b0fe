"""What `given=` means: the columns, besides the mean, that are in the model from the start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import on_device, to_host
from schurcast.data.checks import as_floats, mask_of, one_of, refuse_where
from schurcast.data.cleaning import LEAVE_OUT
from schurcast.data.observations import Observations
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.notes import Note, warn
from schurcast.spectral.core.constituents import Constituents
from schurcast.types import Array, Floats, Integers, TrendName


class EarlierFit(Protocol):
    """A `Fit`, whose whole model can start another."""

    def _as_regressors(self, data: Observations) -> "Regressors": ...


GivenPart: TypeAlias = TrendName | ArrayLike | EarlierFit
Given: TypeAlias = GivenPart | Sequence[GivenPart]

TRENDS = {"mean": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_MAX_LABELS = 12  # more distinct whole numbers than this are taken as a quantity
_GLANCE = 1000  # samples, which nearly always show that a column is not of whole numbers
_MUST_BE_FINITE = "the regressor {name} must be finite wherever there is a value; {how}"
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
    band_frequencies: tuple[float, ...] = ()  # of sinusoids whose amplitude differs by band

    def columns(self, time: Floats, reach: Floats | float, band: Integers | None) -> list[Floats]:
        """`reach` is half the span. Each band but the first has a column for its offset."""
        if self is _MEAN_ALONE and band is None:
            return []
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
        bands = max(self.bands, 0 if band is None else int(band.max(initial=0)) + 1)
        if self.band_frequencies and band is not None:
            waves = Regressors(frequencies=self.band_frequencies).columns(time, reach, None)
            pairs = [waves[first : first + 2] for first in range(0, len(waves), 2)]
            columns += [w * (band == code) for pair in pairs for code in range(bands) for w in pair]
        columns += [] if self.covariates is None else list(self.covariates)
        return (
            columns
            if band is None
            else columns + [np.equal(band, code).astype(float) for code in range(1, bands)]
        )

    def covariate_names(self) -> list[str]:
        """Files of format version 1 have none."""
        count = 0 if self.covariates is None else len(self.covariates)
        return list(self.names) or [_unnamed(k) for k in range(count)]

    def at_new_times(self, given: Given | None, length: int, width: int) -> "Regressors":
        """The same model, with the caller's `width` columns replaced by their new values."""
        arrays = [part for part in _parts(given, length) if not isinstance(part, str)]
        named = {title: part for part in arrays for title in _titles(part) or ()}
        wanted = self.covariate_names()
        if not any(self.labels) and len(set(wanted)) == width and set(wanted) <= set(named):
            # Every column is there by name, in whatever order and among whatever others.
            parts = ((name, named[name]) for name in wanted)
            columns = [part[name] if hasattr(part, "columns") else part for name, part in parts]
            covariates = _stack([_encode(column, length, None)[0] for column in columns])
            return replace(self, covariates=covariates)
        if len(arrays) == len(self.labels):
            blocks: list[Floats] = []
            names: list[str] = []
            for array, known_labels in zip(arrays, self.labels, strict=True):
                block, labels = _encode(array, length, known_labels)
                names += _names(array, labels, len(names), len(block))
                blocks.append(block)
            if len(names) == width:
                return replace(self, covariates=np.concatenate(blocks)[_matched(wanted, names)])
        raise InputError(
            Note(
                "The fit was given {arrays} array(s) with {width} column(s) in all: {names}. Pass "
                "their values at the new times as {--given=}, or call sinusoids(t) for the "
                "periodic part.",
                arrays=len(self.labels),
                width=width,
                names=", ".join(wanted),
            )
        )


_MEAN_ALONE = Regressors()


def _matched(wanted: list[str], offered: list[str]) -> list[int]:
    """The place of each wanted column among the offered: by name where both have one."""
    places = list(range(len(wanted)))
    named = [k for k in places if _unnamed(k) not in (wanted[k], offered[k])]
    if all(wanted[k] == offered[k] for k in named) and not any(
        name in offered and name != offered[k] for k, name in enumerate(wanted)
    ):
        return places
    if sorted(wanted) == sorted(offered) and len(set(wanted)) == len(wanted):
        return [offered.index(name) for name in wanted]
    note = Note(
        "{--given} has the columns {offered}, but the fit was given {wanted}. Rename them, or pass "
        "a plain array in the fit's order.",
        offered=", ".join(offered),
        wanted=", ".join(wanted),
    )
    # A lone column has none to be mixed up with.
    if len(wanted) > 1:
        raise InputError(note)
    warn(note)
    return places


def parse_given(
    given: Given | None, data: Observations, named: Mapping[str, Array] | None = None
) -> Regressors:
    """`named`: further columns, from a file."""
    if given is None and not named and not data.bands:
        return _MEAN_ALONE
    degree = 0
    frequencies: list[float] = []
    band_frequencies: list[float] = []
    labels: list[tuple[str, ...] | None] = []
    blocks: list[Floats] = []
    names: list[str] = []
    constituents = None
    parts = [(None, part) for part in _parts(given, data.given_length)]
    for title, part in [*parts, *(named or {}).items()]:
        if isinstance(part, str):
            degree = max(degree, TRENDS[one_of(part, "given", TRENDS)])
        elif hasattr(part, "_as_regressors"):
            earlier = part._as_regressors(data)
            degree = max(degree, earlier.degree)
            frequencies += earlier.frequencies
            band_frequencies += earlier.band_frequencies
            constituents = earlier.constituents or constituents
            labels += earlier.labels
            blocks += [] if earlier.covariates is None else [earlier.covariates]
            names += earlier.covariate_names()
        else:
            block, part_labels = _encode(part, data.given_length, None)
            new_names = _names(part, part_labels, len(names), len(block))
            if title and not part_labels:
                new_names = [title]
            is_used = np.isfinite(data.restore(data.time))
            for column, name in zip(block, new_names, strict=True):
                remedy = Note(_MUST_BE_FINITE, name=repr(name), how=LEAVE_OUT)
                refuse_where(is_used & ~np.isfinite(column), column, "given", remedy)
                _warn_if_labels(data.take(column), name)
            blocks.append(data.take(block.T).T)
            labels.append(part_labels)
            names += new_names
    return Regressors(
        degree=degree,
        frequencies=tuple(frequencies),
        labels=tuple(labels),
        covariates=_stack(blocks),
        names=tuple(names),
        bands=len(data.bands),
        constituents=constituents,
        band_frequencies=tuple(band_frequencies),
    )


def _titles(part: object) -> list[str] | None:
    """The names of a frame's columns, or that of a lone column, if it has any."""
    titles = list(getattr(part, "columns", [getattr(part, "name", None)]))
    return titles if all(isinstance(title, str) and title for title in titles) else None


def _unnamed(place: int) -> str:
    return f"given {place}"


def _names(part: object, labels: tuple[str, ...] | None, first: int, count: int) -> list[str]:
    if labels is not None:
        return [f"offset {label}" for label in labels]
    titles = _titles(part) or []
    return titles if len(titles) == count else [_unnamed(first + k) for k in range(count)]


def _warn_if_labels(column: Floats, name: str) -> None:
    if (column[:_GLANCE] % 1).any():
        return
    distinct = np.unique(column)
    # Two values make an offset either way, and a label comes at least four times on average.
    if 2 < len(distinct) <= min(_MAX_LABELS, len(column) / 4) and not (distinct % 1).any():
        warn(
            Note(
                "The column {name} holds only {count} whole numbers, and is fitted as one slope. "
                "If they label instruments or filters, give them as the band, for an offset each.",
                name=repr(name),
                count=len(distinct),
            )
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
            kind = "{--given} has the new label {label}; the fit knows {labels}."
            raise InputError(Note(kind, label=repr(min(unknown)), labels=labels))
        block = (text[:, None] == np.array(labels)).astype(float)
    if block.ndim != 2 or len(block) != length:
        raise InputError(
            Note(
                "{--given} has the shape {shape}; it needs one row for each of the {length} "
                "samples.",
                shape=block.shape,
                length=length,
            )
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
