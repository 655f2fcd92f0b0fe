"""The result of `extract`."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Array, BackendRequest, Floats, namespace, on_device, select_backend, to_host
from ..data.observations import Observations
from ..errors import InputError
from .peaks import periods
from .regressors import Regressors

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = (
    *("frequency", "frequency_err", "period", "amplitude", "amplitude_err"),
    *("phase", "phase_err", "snr", "alias"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Sinusoids `amplitude * cos(2 pi frequency (t - epoch) + phase)`, in the order found.

    Each `_err` is a standard error under the noise level around that frequency, and `snr` is the
    amplitude over the noise's mean amplitude there. `alias` is as in `Peaks`. `residual` is in the
    order of the caller's samples, with NaN for those left out. `fmin` to `fmax` was searched.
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
    def epoch(self) -> Any:
        """The time of zero phase: the middle of the data, as a number, a date or a `Time`."""
        return self._data.axis.epoch

    @property
    def left_out(self) -> int:
        return self._data.left_out

    def predict(self, t: Any, given: Any = None) -> Array:
        """The whole model at any times.

        If the fit was given arrays, pass their values at `t` too, unless `t` is the data's own.
        """
        time = self._offsets(t)
        flat = time.reshape(-1)
        regressors, outside = self._regressors, self._regressors.outside
        if outside is not None:
            own = None if given is not None else self._outside_at_own_times(flat)
            regressors = (
                regressors.at_new_times(given, len(flat), len(outside))
                if own is None
                else replace(regressors, outside=own)
            )
        elif given is not None and not isinstance(given, str):
            raise InputError("This fit was given no arrays; call predict(t) without given=.")
        values = self._waves(flat) + float(self._linear[0])
        columns, _ = regressors.columns(flat, self._data.span / 2)
        for coefficient, column in zip(self._linear[1:].tolist(), columns, strict=True):
            values += coefficient * column
        return values.reshape(time.shape)

    def sinusoids(self, t: Any) -> Array:
        """The sum of the components at any times, without the mean or anything given."""
        time = self._offsets(t)
        return self._waves(time.reshape(-1)).reshape(time.shape)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})

    def plot(self, path: Any = None, *, title: str | None = None) -> Any:
        """Draws the data, the model, the residual and the components. Returns the figure."""
        from ..plotting import plot_fit

        return plot_fit(self, path, title)

    def save(self, path: Any) -> None:
        """Writes a file that `schurcast.load` opens."""
        from ..storage import save

        save(self, path)

    def _offsets(self, t: Any) -> Array:
        offsets = self._data.axis.offsets(t)
        return namespace(offsets).asarray(offsets)

    def _waves(self, time: Array) -> Array:
        backend = select_backend(BackendRequest.parse("cupy" if on_device(time) else "numpy", None))
        coefficients = self.amplitude * np.exp(-1j * self.phase)
        return backend.synthesize(*map(backend.to_device, (time, self.frequency, coefficients)))

    def _outside_at_own_times(self, time: Array) -> Array | None:
        data = self._data
        if len(time) != data.given_length:
            return None
        own = to_host(data.restore(data.time))
        if not np.array_equal(to_host(time)[~np.isnan(own)], own[~np.isnan(own)]):
            return None
        assert self._regressors.outside is not None
        return np.array([to_host(data.restore(column)) for column in self._regressors.outside])

    def _as_regressors(self, data: Observations) -> Regressors:
        """Everything in this fit, to be refitted as the starting model of another."""
        regressors, own = self._regressors, self._data
        if regressors.outside is not None and not (
            data.axis == own.axis and np.array_equal(to_host(data.time), to_host(own.time))
        ):
            raise InputError(
                "The earlier fit was given arrays at other times. Fit it again on these times, or "
                "pass its frequencies to extract as known=."
            )
        return replace(regressors, frequencies=(*regressors.frequencies, *self.frequency.tolist()))
