"""Damped sinusoids from the shift invariance of the signal subspace: ESPRIT."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.checks import whole_number
from schurcast.data.saved import saved
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Details, Mixture, Predictor
from schurcast.forecasting.numerics.ringdown import MAX_MODES, RingDown
from schurcast.forecasting.numerics.scaling import Rescaled, fit_rescaled
from schurcast.forecasting.numerics.subspace import (
    StateSpace,
    hankel_svd,
    shift_invariant_system,
    stabilised,
)
from schurcast.types import Array, Complexes, Floats

_PUBLISHED_ORDERS = tuple(range(140, 901, 40))
_PUBLISHED_ROWS = 1000
_MAX_ROWS = 300
_HISTORY_IN_ROWS = 10
_ROUNDING = 1e-13
# Above this many times the median, a singular value is more than white noise gives.
_SIGNAL = 2.5


@saved("Modes")
@dataclass(frozen=True)
class Modes(Predictor):
    """A forecast, with the modes of one system to report: cycles and decay a step."""

    inner: Predictor
    system: StateSpace
    unit: Array  # (series, 1): of the state, in the data's units
    poles: tuple[Complexes, ...] = ()  # of each whole record, if the forecast needed them

    def predict(self, future: Horizon) -> Array:
        return self.inner.predict(future)

    def record_poles(self) -> tuple[Complexes, ...]:
        return self.poles

    def details(self) -> Details:
        system = self.system
        parts = map(to_host, (system.transition, system.reading * self.unit, system.state))
        frequency, damping, amplitude = zip(*map(_modes, *parts), strict=True)
        return {"frequency": frequency, "damping": damping, "amplitude": amplitude}


def _modes(transition: Floats, reading: Floats, state: Floats) -> tuple[Floats, Floats, Floats]:
    """One of each conjugate pair, the largest at the last sample first."""
    poles, vectors = np.linalg.eig(transition)
    amplitude = np.abs(reading @ vectors * np.linalg.lstsq(vectors, state)[0])
    amplitude *= np.where(poles.imag == 0, 1, 2)
    kept = np.flatnonzero((poles.imag >= 0) & (amplitude > 1e-9 * amplitude.max()) & (poles != 0))
    kept = kept[np.argsort(-amplitude[kept])]
    return (
        np.abs(np.angle(poles[kept])) / (2 * np.pi),
        -np.log(np.abs(poles[kept])),
        amplitude[kept],
    )


def _state_space(found: list[RingDown]) -> tuple[Floats, Floats, Floats]:
    """A state for the mean, then a rotation of two states for each mode."""
    order = 1 + 2 * max(len(ring_down.fit.poles) for ring_down in found)
    transition, (reading, state) = (
        np.zeros((len(found), order, order)),
        np.zeros((2, len(found), order)),
    )
    for row, ring_down in enumerate(found):
        fit = ring_down.fit
        real = 1 + 2 * np.arange(len(fit.poles))
        root = np.where(fit.is_real, np.exp(fit.poles).real, np.exp(fit.poles))
        last = ring_down.unit * fit.coefficients * np.exp(fit.poles * fit.time[-1])
        transition[row, 0, 0], state[row, 0] = 1, ring_down.centre + ring_down.unit * fit.mean
        transition[row, real, real] = transition[row, real + 1, real + 1] = root.real
        transition[row, real + 1, real], transition[row, real, real + 1] = root.imag, -root.imag
        reading[row, np.append(0, real)] = 1
        state[row, real], state[row, real + 1] = last.real, last.imag
    return transition, reading, state


@saved("Esprit")
@dataclass(frozen=True)
class Esprit(Method):
    """Fits a sum of damped sinusoids. Its model has `modes`, with errors, and `plot`.

    The model's `frequency`, `damping` and `amplitude` list the poles of the forecast, which may
    include the mean's, with their amplitudes at the *last* sample.

    Args:
        order: The number of poles, two a sinusoid, or several numbers whose forecasts are averaged.
            By default, the singular values that stand clear of the noise.
        rows: The Hankel matrix's rows; by default a third of the data (half of 120 samples
            or fewer), and at most 300.
        stable: Whether the mean is taken out first, and growth is limited to what the data show.
    """

    order: int | tuple[int, ...] | None = None
    rows: int | None = None
    stable: bool = True

    def __post_init__(self) -> None:
        if self.order is not None and not isinstance(self.order, Integral) and np.ndim(self.order):
            object.__setattr__(self, "order", tuple(self.order))  # type: ignore[arg-type]
        for order in self._orders:
            whole_number(order, "order", most=2000)
        if self.rows is not None:
            whole_number(self.rows, "rows", max(self._orders, default=1) + 1, 5000)

    @classmethod
    def paper(cls) -> "Esprit":
        """The baseline of Dologlou (2025): the mean of twenty orders from 140 to 900.

        Returns:
            The method, ready to `fit`.
        """
        return cls(_PUBLISHED_ORDERS, _PUBLISHED_ROWS, stable=False)

    @property
    def _orders(self) -> tuple[int, ...]:
        return (
            ()
            if self.order is None
            else self.order
            if isinstance(self.order, tuple)
            else (self.order,)
        )

    @property
    def _max_modes(self) -> int:
        return (max(self._orders) + 1) // 2 if self._orders else MAX_MODES

    @property
    def _is_published(self) -> bool:
        return not self.stable

    @property
    def _uses_seasons(self) -> bool:
        return False

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        rows = self.rows or max(self._orders, default=2) + 2
        return 2 * rows - 1, f"a Hankel matrix of {rows} rows"

    def _fit(self, panel: Panel) -> Predictor:
        most = min(_MAX_ROWS, panel.length // 3 if panel.length > 120 else (panel.length + 1) // 2)
        rows = self.rows or max(most, max(self._orders, default=0) + 2)
        if not self.stable:
            return self._fit_systems(panel, rows)
        if panel.length > _HISTORY_IN_ROWS * rows:
            return self._fit_long(panel, rows)
        return self._fit_recent(panel, rows)

    def _fit_long(self, panel: Panel, rows: int) -> Modes:
        """The whole record's modes, plus the forecast of what they leave of its recent part."""
        backend, values = panel.backend, to_host(panel.values)
        most = min(self._max_modes, MAX_MODES)
        found = [RingDown.of(record, np.zeros(len(record), dtype=bool), most) for record in values]
        rest = np.zeros(values.shape)
        for row, ring_down in zip(rest, found, strict=True):
            row[ring_down.start :] = ring_down.fit.residual * ring_down.unit
        system = StateSpace(*map(backend.to_device, _state_space(found)))
        recent = self._fit_recent(replace(panel, values=backend.to_device(rest)), rows)
        parts = stabilised(system, 1 + 1 / panel.length), recent.inner
        poles = tuple(ring_down.fit.poles for ring_down in found) if most == self._max_modes else ()
        ones = backend.xp.ones
        return Modes(Mixture(parts, ones((1, 2))), system, ones((len(values), 1)), poles)

    def _fit_recent(self, panel: Panel, rows: int) -> Modes:
        recent = panel.recent(_HISTORY_IN_ROWS * rows)
        fitted: Rescaled = fit_rescaled(
            recent, False, lambda scaled: self._fit_systems(scaled, rows)
        )
        assert isinstance(fitted.inner, Modes)
        return Modes(fitted, fitted.inner.system, fitted.scale.spread * fitted.scale.size)

    def _fit_systems(self, panel: Panel, rows: int) -> Modes:
        values = panel.values
        xp = namespace(values)
        parts = [hankel_svd(series, rows) for series in values]
        singular, vectors = (xp.stack(part) for part in zip(*parts, strict=True))
        floor = _ROUNDING * singular[:, :1] + 1e-300
        # Taking out the mean leaves a constant, which is one more pole.
        orders = [order + self.stable for order in self._orders]
        if not orders:
            noise = xp.maximum(_SIGNAL * singular[:, rows // 2, None], 100 * floor)
            is_exact = singular[:, -1:] < floor
            floor = xp.where(is_exact, 10 * floor, noise)
            orders = [max(1, int((singular > floor).sum(axis=1).max()))]
        vectors = vectors * (singular > floor)[:, None]
        systems = [
            shift_invariant_system(vectors[:, :, : min(order, rows - 1)], values[:, -rows:])
            for order in orders
        ]
        reported = systems[len(systems) // 2]
        if self.stable:
            systems = [stabilised(system, 1 + 1 / panel.length) for system in systems]
        mean = Mixture(tuple(systems), xp.full((1, len(systems)), 1 / len(systems)))
        return Modes(mean, reported, xp.ones((len(values), 1)))
