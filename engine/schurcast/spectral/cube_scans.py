"""`scan` of a cube: the whole spectrum of each of its series, on one grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.backend import Grid, ScanKernels
from schurcast.backend.arrays import using_device
from schurcast.backend.executors import Runner
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.cleaning import clean
from schurcast.data.cubes import Cube
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import Note, message_of
from schurcast.reading.cubes import is_xarray
from schurcast.reading.options import Options
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import with_fitted_noise
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.search import Search, search
from schurcast.spectral.shared.spectra import batch_spectra, normalised
from schurcast.surveys.cubes import find_cube, is_rows
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import Column, Job, Outcome, SurveyResult
from schurcast.types import Array, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Scans(SurveyResult):
    """The result of `scan` for many series on one time axis.

    Attributes:
        frequency: The same for all. The default grid is that of the whole time axis.
        power: Of the shape (..., frequencies), with NaN for a series that failed.
        left_out: The number of each series' missing samples.
    """

    frequency: Array
    power: Array
    left_out: Integers
    _spectra: Floats  # (series, frequencies), on the host
    _frequency: Floats
    _search: Callable[..., Search] | None = None

    def peaks(self, top: int = 5) -> Search:
        """Runs `search` on the same series and grid.

        Args:
            top: The number of peaks per series.

        Returns:
            The peaks of each series.
        """
        if self._search is None:
            raise InputError("These frequencies are no grid. Take the maxima of power, or search.")
        return self._search(top=top)

    def to_frame(self) -> pd.DataFrame:
        """Returns one row for each series and frequency."""
        series, bins = np.indices(self._spectra.shape).reshape(2, -1)
        columns = {"frequency": self._frequency[bins], "power": self._spectra.ravel()}
        return self._frame(series, columns)

    def to_xarray(self) -> xr.Dataset:
        """Returns `power` and `status` on the cube's dimensions, with frequency for time."""
        xr = optional("xarray", "A dataset", "cubes")
        cube = self._outcome.cube
        assert cube is not None
        power = (*cube.dims, "frequency"), self._spectra.reshape(*cube.shape, -1)
        status = cube.dims, self.status.reshape(cube.shape)
        coords = {**cube.coords, "frequency": self._frequency}
        return xr.Dataset({"power": power, "status": status}, coords)


@dataclass(frozen=True)
class _SpectraJob(Job[Scans]):
    frequencies: Grid | Floats
    nterms: int
    degree: int
    noise: str
    normalization: str
    verb = "scanned"

    @cached_property
    def listed(self) -> Floats:
        grid = self.frequencies
        return grid.at(np.arange(grid.bins)) if isinstance(grid, Grid) else grid

    @property
    def bins_per_series(self) -> float:
        # A bin that is stored takes several times as long as one that is only screened.
        return 8.0 * self.nterms * len(self.listed)

    @cached_property
    def columns(self) -> dict[str, Column]:
        return {"_spectra": Column((len(self.listed),)), "left_out": Column(dtype=np.int64)}

    def result(self, outcome: Outcome) -> Scans:
        return Scans(outcome)

    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        curves, rows, left_out, outcome.failures, _ = clean(raw)
        outcome.columns["left_out"][:] = left_out
        if len(rows) == 0:
            return
        projection = project_model(curves, degree=self.degree, with_bands=True)
        short = projection.too_short(self.nterms)
        outcome.failures |= {int(rows[k]): message_of(why) for k, why in short.items()}
        is_usable = ~np.isin(np.arange(len(rows)), list(short))
        if not is_usable.any():
            return
        projection = projection.select(is_usable)
        if self.noise == "fitted":
            projection = self._with_fitted_noise(projection)

        def spectra(backend: ScanKernels) -> Floats:
            outcome.backend = backend.name
            is_amplitude = self.normalization == "amplitude"
            shared = raw.shared_samples * (self.noise == "stated")
            return batch_spectra(
                backend, projection, self.frequencies, self.nterms, is_amplitude, shared
            )

        scores = run_on_backend(spectra, request, work, raw.device)
        scale = projection.scale[:, None]
        chi_square = (
            (scale / projection.unit_error[:, None]) ** 2 if self.normalization == "psd" else 0
        )
        outcome.put(
            rows[is_usable], _spectra=normalised(scores, self.normalization, scale, chi_square)
        )

    def _with_fitted_noise(self, projection: Projection) -> Projection:
        curves = projection.curves
        low = max(float(self.listed.min()), 0.0)
        step = 0.2 / curves.span
        bins = 1 + (max(self.listed.max() - low, 0.0) / step).astype(np.int64)
        reach = curves.segments.expand(curves.span / 2)
        columns = Regressors(self.degree).columns(curves.time, reach, curves.band)
        return with_fitted_noise(projection, columns, Grids(0 * step + low, step, bins))[0]


@dataclass(frozen=True)
class CubeScan:
    """A cube that `scan` was given. `setup` is that of its time axis, from which the grid comes."""

    curves: Any
    cube: Cube
    setup: Setup

    @classmethod
    def of(cls, t: Any, y: Any, dy: Any, band: Any) -> CubeScan | None:
        """None for one series."""
        if y is None and is_xarray(t):
            if dy is not None or band is not None:
                raise InputError(
                    "With a cube of xarray, give its times and values: scan(t, Y, dy)."
                )
            curves = t
        elif is_rows((t, y)):
            curves = t, y, dy, band
        else:
            return None
        cube = find_cube(curves, Options())
        assert cube is not None
        setup = Setup.of(cube.time, np.where(np.isnan(cube.time), np.nan, 0.0), None, None, None)
        setup.data = replace(setup.data, axis=cube.axis, time_rounding=cube.time_rounding)
        return cls(curves, cube, setup)

    def scans(
        self,
        grid: Grid | None,
        listed: Floats | None,
        nterms: int,
        given: object,
        noise: str,
        normalization: str,
        request: BackendRequest,
    ) -> Scans:
        """`listed`: the frequencies, if the caller gave them."""
        if given is not None and not (isinstance(given, str) and given in TRENDS):
            raise InputError(Note("For many series, {--given} must be a trend, such as linear."))
        if noise == "correlated":
            raise InputError(Note("For many series, {--noise=correlated} needs search."))
        frequencies = grid or np.ravel(listed)  # type: ignore[arg-type]
        runner = Runner(None, request.name, request.threads)
        job = _SpectraJob(frequencies, nterms, TRENDS[given or "mean"], noise, normalization)
        result = collect(job, self.curves, runner, None, ColumnNames(), {})
        shape = job.listed.shape if listed is None else listed.shape
        result._frequency = job.listed
        if isinstance(frequencies, Grid):
            limits = {"fmin": frequencies.fmin, "fmax": frequencies.fmax, "df": frequencies.df}
            model = {"nterms": nterms, "given": given, "noise": noise}
            compute = {"backend": request.name, "threads": request.threads}
            result._search = partial(search, self.curves, **limits, **model, **compute)  # type: ignore[arg-type]
        result.frequency = job.listed.reshape(shape)
        result.power = result._spectra.reshape(*self.cube.layout.shape, *shape)
        if self.cube.device is not None:
            with using_device(self.cube.device):
                xp = optional("cupy", "An array on a GPU", "cuda13")
                result.frequency = xp.asarray(result.frequency)
                result.power = xp.asarray(result.power)
        return result
