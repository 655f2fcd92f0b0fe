"""What a job on many series is: a map from a batch to named columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from schurcast.backend.executors import Runner
from schurcast.backend.selection import BackendRequest
from schurcast.data.cubes import CubeLayout
from schurcast.data.raw_curves import RawCurves
from schurcast.data.times import TimeAxis
from schurcast.files.netcdf import survey_dataset
from schurcast.notes import Note
from schurcast.plotting.maps import Layer, plot_maps
from schurcast.plotting.spectra import plot_search
from schurcast.types import Array, FilePath, Integers, Objects, Progress

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

OK = "ok"
_PLAIN_NUMBERS = TimeAxis("number", 0.0)


class Column(NamedTuple):
    """One series' entry. It starts as NaN, None or zero."""

    shape: tuple[int, ...] = ()
    dtype: DTypeLike = float

    def blank(self, series: int) -> Array:
        array = np.zeros((series, *self.shape), self.dtype)
        if (kind := array.dtype.kind) in "fcO":
            array.fill(None if kind == "O" else np.nan)
        return array


@dataclass
class Outcome:
    """What a job made of some series.

    Attributes:
        columns: By name, with the series along the first axis.
        failures: The status of each series, by its place, that is not "ok".
        doubts: For each warning, which follows "In 3 of 9 series, ", the series that it is about.
        notes: The reader's.
        file: As in `RawCurves`.
        postponed: Work that the job shares among all workers afterwards, in `finish`.
        axis: How the caller tells the time of these series, with the origin of one of them.
        cube: As in `Survey`.
    """

    ids: Array
    columns: dict[str, Array]
    unit: str | None = None
    backend: str = "numpy"
    failures: dict[int, str] = field(default_factory=dict)
    doubts: Counter[Note] = field(default_factory=Counter)
    notes: tuple[str, ...] = ()
    file: Integers | None = None
    postponed: list[object] = field(default_factory=list)
    axis: TimeAxis = _PLAIN_NUMBERS
    cube: CubeLayout | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def put(self, rows: Integers, **columns: Array) -> None:
        for name, values in columns.items():
            self.columns[name][rows] = values


class SurveyResult(ABC):
    """What the results of all jobs have. The job's columns are its attributes."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._unit = outcome.unit
        vars(self).update({name: c for name, c in outcome.columns.items() if c.flags.writeable})

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array:
            """A column that is held as one row is written out when it is first used."""
            if name == "_outcome" or name not in self._outcome.columns:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, self._outcome.columns[name].copy())

    def __len__(self) -> int:
        return len(self._outcome)

    def __repr__(self) -> str:
        failed = len(self._outcome.failures)
        counts = f"{len(self):,} series, {failed:,} failed"
        return f"{type(self).__name__}({counts}, backend={self.backend!r})"

    @cached_property
    def ids(self) -> Objects:
        """The names of the series. A damaged part of a dataset has a row with None."""
        return self._outcome.ids.astype(object)

    @cached_property
    def status(self) -> Objects:
        """For each series, "ok" or the reason why it failed."""
        status = np.full(len(self), OK, dtype=object)
        failures = self._outcome.failures
        status[list(failures)] = list(map(str, failures.values()))
        return status

    @property
    def backend(self) -> str:
        """The back end that did the work: "numpy" for the CPU, or "cupy" for a GPU."""
        return self._outcome.backend

    @property
    def notes(self) -> tuple[str, ...]:
        """Which column was taken as what, what was left out, and what is doubtful."""
        return self._outcome.notes

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    def to_xarray(self) -> xr.Dataset:
        """Returns the columns of `to_frame` on a cube's own dimensions and coordinates.

        Other series lie along `unique_id`. What a series has several of lies along `rank` or
        `term` too.
        """
        return self._dataset(self.to_frame())

    def _dataset(self, rows: pd.DataFrame) -> xr.Dataset:
        """Of any rows of this job."""
        per_series = [name for name in rows if np.ndim(getattr(self, name, 0)) == 1]
        width = self.period.shape[1]  # type: ignore[attr-defined]
        return survey_dataset(rows, per_series, width, self._outcome.cube, self._unit)

    def _draw(self, rows: pd.DataFrame, path: FilePath | None, title: str | None) -> Figure:
        """Each series' best period, as a map if they make one. `rows`: one each, in order."""
        strength = "power" if "power" in rows else "probability"
        period, height = (rows[name].to_numpy(float) for name in ("period", strength))
        cube = self._outcome.cube
        if cube is None or not cube.is_map:
            return plot_search(1 / period, height, strength, path, title)
        label = "best period" + f" ({self._unit})" * bool(self._unit)
        layers = Layer(label, period, may_be_logarithmic=True), Layer(strength, height)
        return plot_maps(layers, cube, path, title)

    def _frame(self, series: Integers, columns: Mapping[str, Array]) -> pd.DataFrame:
        """With the id of each row's series first. Whole numbers stay so beside a missing id."""
        import pandas as pd

        ids = self._outcome.ids[series]
        if ids.dtype == object:
            is_whole = pd.api.types.infer_dtype(ids) == "integer"
            ids = pd.array(ids.tolist()) if is_whole and pd.isna(ids).any() else ids.tolist()
        cube = self._outcome.cube
        labels = {} if cube is None else cube.labels(ids)
        labels = {name + "_" * (name in columns): values for name, values in labels.items()}
        return pd.DataFrame({"unique_id": ids, **labels, **columns})


Result = TypeVar("Result", bound=SurveyResult)


class Job(ABC, Generic[Result]):
    """A new job gets every input, executor, output and resume by filling these in.

    It is sent to other processes, so it holds settings only.
    """

    verb = "searched"  # as in "3 of 9 series could not be searched"
    # How long each batch holds Python's lock, in the unit of `bins_per_series`; by profiles.
    bins_under_lock: ClassVar[float] = 1 << 17

    @property
    @abstractmethod
    def bins_per_series(self) -> float:
        """A series' work, in the time that `search` takes for a bin."""

    @property
    @abstractmethod
    def columns(self) -> dict[str, Column]: ...

    @abstractmethod
    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        """Does a batch, on a worker. `work` is the whole job's, which decides on a GPU."""

    @abstractmethod
    def result(self, outcome: Outcome) -> Result: ...

    @property
    def is_per_series(self) -> bool:
        """Whether it has settings for each series, of which `narrowed` picks a batch's."""
        return False

    def narrowed(self, raw: RawCurves, first: int, cube: CubeLayout | None) -> Job[Result]:
        """The job for a batch that starts at the `first` series."""
        return self

    def finish(self, outcome: Outcome, runner: Runner, advance: Progress) -> None:
        """Does what `fill` postponed, one item per series, in the caller's process."""

    def blank(self, raw: RawCurves) -> Outcome:
        return Outcome(
            ids=raw.ids,
            columns={name: column.blank(len(raw)) for name, column in self.columns.items()},
            unit=raw.unit,
            notes=raw.notes,
            file=raw.file,
            axis=raw.axis(int(raw.lengths.argmax())) if len(raw.value) else _PLAIN_NUMBERS,
        )
