"""The result of `extract`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from schurcast.backend import BackendRequest, namespace, on_device, select_backend, to_host
from schurcast.data.observations import Observations
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.files.archive import write_archive
from schurcast.plotting.spectra import Lines, Samples, plot_fit
from schurcast.spectral.core.peaks import periods
from schurcast.spectral.core.regressors import Given, Regressors
from schurcast.types import Array, AstropyTime, FilePath, Floats, Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = (
    *("frequency", "frequency_err", "period", "amplitude", "amplitude_err"),
    *("phase", "phase_err", "snr", "alias"),
)


@saved("Fit")
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `extract`: sinusoids `amplitude * cos(2 pi frequency (t - epoch) + phase)`.

    They are in the order found. Standard errors follow the noise level around each frequency.

    Attributes:
        frequency: In cycles per unit of time.
        frequency_err: Its standard error; 0 for a known frequency.
        amplitude: In the units of the data.
        amplitude_err: Its standard error.
        phase: In radians, at the `epoch`.
        phase_err: Its standard error.
        snr: The amplitude over the noise's mean amplitude around that frequency.
        alias: As in `Peaks`.
        residual: In the order of the caller's samples, with NaN for those left out.
        fmin: The lowest frequency that was searched.
        fmax: The highest.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
    """

    frequency: Floats
    frequency_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    phase: Floats
    phase_err: Floats
    snr: Floats
    alias: Floats
    residual: Array
    fmin: float
    fmax: float
    backend: str
    _data: Observations = field(kw_only=True)
    _regressors: Regressors = field(kw_only=True)
    _linear: Floats = field(kw_only=True)  # the constant's coefficient, then the regressors'

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        return (
            f"Fit({len(self)} sinusoids between {self.fmin:.6g} and {self.fmax:.6g}, "
            f"{len(self._data.time):,} samples, backend={self.backend!r})"
        )

    @property
    def period(self) -> Floats:
        return periods(self.frequency)

    @property
    def epoch(self) -> float | np.datetime64 | pd.Timestamp | AstropyTime:
        """The time of zero phase: the middle of the data, as a number, a date or a `Time`."""
        return self._data.axis.epoch

    @property
    def left_out(self) -> int:
        return self._data.left_out

    def predict(self, t: Times, given: Given | None = None) -> Array:
        """Evaluates the whole model.

        Args:
            t: Any times, of the same kind as the data's.
            given: The values at `t` of any arrays that the fit was given. The data's own times
                need none.

        Returns:
            The model at those times.
        """
        time = self._offsets(t)
        flat = time.reshape(-1)
        regressors, covariates = self._regressors, self._regressors.covariates
        if covariates is not None:
            own = None if given is not None else self._covariates_at_own_times(flat)
            regressors = (
                regressors.at_new_times(given, len(flat), len(covariates))
                if own is None
                else replace(regressors, covariates=own)
            )
        elif given is not None and not isinstance(given, str):
            raise InputError("This fit was given no arrays; call predict(t) without given=.")
        values = self._waves(flat) + float(self._linear[0])
        columns, _ = regressors.columns(flat, self._data.span / 2)
        for coefficient, column in zip(self._linear[1:].tolist(), columns, strict=True):
            values += coefficient * column
        return values.reshape(time.shape)

    def sinusoids(self, t: Times) -> Array:
        """Evaluates the sum of the sinusoids, without the mean or anything given.

        Args:
            t: Any times, of the same kind as the data's.

        Returns:
            The sum at those times.
        """
        time = self._offsets(t)
        return self._waves(time.reshape(-1)).reshape(time.shape)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws the data, the model, the residual and the sinusoids.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        return self._plot(path, title, None)

    def _plot(self, path: FilePath | None, title: str | None, unit: str | None) -> Figure:
        data, axis = self._data, self._data.axis
        samples = Samples(
            to_host(data.time), to_host(data.value), "value", unit or axis.unit, axis.stamps
        )
        lines = Lines(self.frequency, self.amplitude, self.phase, self._waves)
        return plot_fit(lines, samples, to_host(data.take(self.residual)), path, title)

    def save(self, path: FilePath) -> None:
        """Writes a file that `schurcast.load` opens.

        Args:
            path: The file to write, by custom with the ending `.zip`.
        """
        write_archive(self, path)

    def _offsets(self, t: Times) -> Array:
        offsets = self._data.axis.offsets(t)
        return namespace(offsets).asarray(offsets)

    def _waves(self, time: Array) -> Array:
        backend = select_backend(BackendRequest.parse("cupy" if on_device(time) else "numpy", None))
        coefficients = self.amplitude * np.exp(-1j * self.phase)
        return backend.synthesize(*map(backend.to_device, (time, self.frequency, coefficients)))

    def _covariates_at_own_times(self, time: Array) -> Array | None:
        data = self._data
        if len(time) != data.given_length:
            return None
        own = to_host(data.restore(data.time))
        if not np.array_equal(to_host(time)[~np.isnan(own)], own[~np.isnan(own)]):
            return None
        assert self._regressors.covariates is not None
        return np.array([to_host(data.restore(column)) for column in self._regressors.covariates])

    def _as_regressors(self, data: Observations) -> Regressors:
        """Everything in this fit, to be refitted as the starting model of another."""
        regressors, own = self._regressors, self._data
        if regressors.covariates is not None and not (
            data.axis == own.axis and np.array_equal(to_host(data.time), to_host(own.time))
        ):
            raise InputError(
                "The earlier fit was given arrays at other times. Fit it again on these times, or "
                "pass its frequencies to extract as known=."
            )
        return replace(regressors, frequencies=(*regressors.frequencies, *self.frequency.tolist()))
