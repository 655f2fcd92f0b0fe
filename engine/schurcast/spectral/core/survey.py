"""What every job on many series shares: its inputs, its batches, and their preparation."""

import os
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.batch import score_cost
from schurcast.backend.constants import MAX_TERMS
from schurcast.backend.executors import Runner
from schurcast.data.checks import one_of, whole_number
from schurcast.data.cleaning import clean
from schurcast.data.curves import Curves
from schurcast.data.frames import is_frame
from schurcast.data.observations import precision_warning
from schurcast.data.raw_curves import CurveSource, RawCurves
from schurcast.data.reading import Reading
from schurcast.errors import FailedSeriesWarning, InputError, SchurcastWarning
from schurcast.reading.formats.libraries import is_table
from schurcast.reading.reader import read
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.grids import Grids, Limits, make_grids
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import MAX_TOP
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.surveys.columnar import ROWS_AT_A_TIME, ColumnNames, from_frame
from schurcast.surveys.gathering import Batcher, from_reading, named_series
from schurcast.surveys.parquet import ParquetPart, ScatteredParquet, parquet_files, parquet_parts
from schurcast.types import Array, Booleans, FilePath, Floats, Frame, Integers, Objects

Survey: TypeAlias = (
    Frame | Reading | FilePath | Mapping[Hashable, Sequence[ArrayLike | None]] | Iterable[object]
)

OK = "ok"
_USUAL_BINS = 1e5  # of a grid that is not known beforehand


@dataclass(frozen=True)
class Settings:
    top: int
    limits: Limits
    nterms: int = 1
    given: str = "mean"
    noise: str = "stated"

    def __post_init__(self) -> None:
        whole_number(self.top, "top", most=MAX_TOP)
        whole_number(self.nterms, "nterms", most=MAX_TERMS)
        one_of(self.given, "given", TRENDS)
        one_of(self.noise, "noise", NOISE_NAMES)

    @property
    def work_per_series(self) -> float:
        """In bins of one harmonic."""
        fmin, fmax, df = (None,) * 3 if self.limits.has_units else self.limits.in_cycles()
        return score_cost(self.nterms) * (
            _USUAL_BINS * self.nterms
            if fmax is None or df is None
            else 1 + (fmax - (fmin or 0)) / df
        )


class Prepared(NamedTuple):
    """The series of a batch that can be scanned."""

    rows: Integers  # their places in the raw batch
    projection: Projection
    grids: Grids
    rate: Floats  # as in Cadence

    def select(self, chosen: Booleans) -> "Prepared":
        return Prepared(
            self.rows[chosen],
            self.projection.select(chosen),
            self.grids.select(chosen),
            self.rate[chosen],
        )


class Preparation(NamedTuple):
    prepared: Prepared | None
    status: Objects  # these two are for every raw series
    left_out: Integers
    doubts: Counter[str]  # the number of series to which each warning applies


def prepare(raw: RawCurves, settings: Settings, bins_per_peak: float) -> Preparation:
    curves, rows, left_out, failures, with_strays = clean(raw)
    status, doubts, limits = np.full(len(raw), OK, dtype=object), Counter[str](), settings.limits
    status[list(failures)] = list(failures.values())
    if len(rows) == 0:
        return Preparation(None, status, left_out, doubts)
    cadence = find_cadence(curves, with_range=not limits.has_top)
    try:
        grids, refused = make_grids(limits, raw.unit, curves.span, cadence.highest, bins_per_peak)
    except InputError as error:
        status[rows] = str(error)
        return Preparation(None, status, left_out, doubts)

    def columns_of(own: Curves) -> list[Floats]:
        reach = own.segments.expand(own.span / 2)
        return Regressors(TRENDS[settings.given]).columns(own.time, reach, own.band)

    prepared = Prepared(rows, project_model(curves, columns_of(curves)), grids, cadence.rate)
    refused = prepared.projection.too_short(settings.nterms) | refused
    status[rows[list(refused)]] = list(map(str, refused.values()))
    is_usable = np.ones(len(rows), dtype=bool)
    is_usable[list(refused)] = False
    if not is_usable.any():
        return Preparation(None, status, left_out, doubts)
    prepared = prepared.select(is_usable)
    if settings.noise == "fitted":
        projection = prepared.projection
        prepared = prepared._replace(
            projection=with_fitted_noise(projection, columns_of(projection.curves), prepared.grids)[
                0
            ]
        )
    doubts["one time lies far from the others, and may be a mistake. scan names its row."] = (
        with_strays
    )
    if precision_warning(prepared.grids.fmax.max() * raw.time_rounding):
        doubts[
            "t came as float32, whose rounding shifts the phases at high frequencies. Load the "
            "times as float64."
        ] = len(prepared.rows)
    doubts[
        "the default range stops below what the sampling resolves, to bound the cost. Give fmax "
        "or pmin."
    ] = int(cadence.falls_short[is_usable].sum())
    return Preparation(prepared, status, left_out, +doubts)


def new_batcher(settings: Settings, runner: Runner) -> Batcher:
    return Batcher(settings.work_per_series, runner.uses_gpu)


def sources_of(
    curves: Survey, named: ColumnNames, batcher: Batcher, is_remote: bool
) -> Iterator[CurveSource]:
    """With `is_remote`, the workers read the files themselves."""
    paths = [curves] if isinstance(curves, str | os.PathLike) else curves
    if (
        isinstance(paths, list | tuple)
        and paths
        and all(isinstance(path, str | os.PathLike) for path in paths)
    ):
        parts = parquet_parts(
            [file.resolve() for path in paths for file in parquet_files(path)], named
        )
        batcher.total = sum(part.series for part in parts)
        yield from parts_or_batches(parts, batcher, is_remote)
    elif hasattr(curves, "colnames"):
        yield from batcher.split(
            from_reading(
                read(
                    cast(Frame, curves),
                    id=named.id,
                    time=named.time,
                    value=named.value,
                    error=named.error,
                    band=named.band,
                )
            )
        )
    elif is_frame(curves):
        for raw in from_frame(curves, named):  # type: ignore[arg-type]
            batcher.total = None if batcher.taken or len(raw) == ROWS_AT_A_TIME else len(raw)
            yield from batcher.split(raw)
    elif not isinstance(curves, Iterable) or isinstance(curves, bytes):
        raise InputError(
            f"curves is a {type(curves).__name__}; give an iterable of (t, y) or (t, y, dy), a "
            "long frame, or a Parquet file."
        )
    else:
        if option := next(
            (role for role, name in named._asdict().items() if name is not None), None
        ):
            warnings.warn(
                f"{option}_col has no effect, since curves is no table.",
                SchurcastWarning,
                stacklevel=6,
            )
        if isinstance(curves, Reading):
            yield from batcher.split(from_reading(curves))
            return
        batcher.expected = len(curves) if isinstance(curves, Sized) else 0
        yield from batcher.gather(
            (name, _as_reading(content)) for name, content in named_series(curves)
        )


def _as_reading(content: object) -> object:
    """A series may also be a table of its own."""
    try:
        return read(content) if type(content) is not tuple and is_table(content) else content  # type: ignore[arg-type]
    except InputError as error:
        return error


def parts_or_batches(
    parts: Sequence[ParquetPart | ScatteredParquet], batcher: Batcher, is_remote: bool
) -> Iterator[CurveSource]:
    for part in parts:
        if is_remote and isinstance(part, ParquetPart):
            yield part
        else:
            yield from (piece for raw in part.batches() for piece in batcher.split(raw))


def warn_of_doubts(doubts: Counter[str], total: int) -> None:
    for text, count in doubts.items():
        warnings.warn(f"In {count:,} of {total:,} series, {text}", SchurcastWarning, stacklevel=3)


def warn_of_failures(ids: Objects, status: Objects) -> None:
    if len(failed := np.flatnonzero(status != OK)):
        warning = FailedSeriesWarning(
            len(failed), len(status), "searched", ids[failed[0]], status[failed[0]]
        )
        warnings.warn(warning, stacklevel=3)


class Stack:
    """Arrays that grow in place along their first axis, so that no result is ever held twice."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def append(self, part: object) -> None:
        """Takes every array among a dataclass's fields."""
        for name, values in vars(part).items():
            if not isinstance(values, np.ndarray):
                continue
            if name not in self.arrays:
                self.arrays[name] = values.copy()
                continue
            size = len(self.arrays[name])
            self.arrays[name].resize((size + len(values), *values.shape[1:]), refcheck=False)
            self.arrays[name][size:] = values
