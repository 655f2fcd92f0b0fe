"""The spectrum of what a fit leaves, from which the next lines are taken.

A short series keeps the running Schur state, so each candidate is scored against every line. In a
long one the lines take a negligible share of the data's freedom, and the residual's periodogram
ranks the candidates nearly alike, for one transform whatever the number of new lines.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid
from schurcast.backend.constants import ILL_CONDITIONED
from schurcast.spectral.core.state import SchurState
from schurcast.spectral.extraction.design import Design
from schurcast.spectral.extraction.joint import JointFit
from schurcast.types import Array, Floats

_STALE_STATE = 0.1  # how far a line may drift from its place in the state, in 1 / span
_MAX_EXACT_LINES = 32  # each costs a transform whenever the state is built again
_PLAIN_BINS_PER_PEAK = 2.5  # a parabola finds the top between them
_FEWEST_PLAIN_PEAKS = 20  # a narrower range keeps its finer grid
_SPARSEST_LATTICE = 4  # steps per sample, up to which a plain FFT beats the nonuniform one
# Of a candidate's squared length: what the model must leave of it, and of its weaker direction.
_LEAST_TRACE = 1e-4
_LEAST_DETERMINANT = 1e-8
_LEAST_GAIN = 1e-7  # below this, whitening leaves a wave little more than the transforms' error
_LEAST_NORM = 1e-5  # of a column that adds a direction


class _WhitenedState(SchurState):
    """The state under correlated noise, where a candidate's own products are sums over pairs."""

    def __init__(self, design: Design, grid: Grid, gain: Array) -> None:
        assert design.scorer is not None
        self.backend = design.backend
        self.design = design
        self.grid = grid
        doubled = design.scorer.whitened.pairs.on_grid(design.backend, 1, 1, grid)[0] / 2
        self.fields = design.backend.xp.zeros((5, grid.bins))
        self.fields[0] = gain / 2 + doubled.real
        self.fields[1] = doubled.imag
        self.fields[2] = gain / 2 - doubled.real

    def _sums(self, rows: Array, harmonic: int = 1) -> Array:
        return self.design.grid_sums(rows, self.grid)


class _Entered(NamedTuple):
    """A Schur state, and the frequencies of its lines where they stood when they entered.

    Its orthonormal columns are not stored: row j of `expansions` holds column j's cosine and sine
    coefficient at each frequency.
    """

    state: SchurState
    frequency: Floats
    expansions: Array


@dataclass(frozen=True)
class FitSpectrum:
    """A fit, and the share of its residual that each bin would remove; negative where unknown."""

    fit: JointFit
    power: Array
    entered: _Entered | None = None


class ResidualSpectrum:
    def __init__(
        self, design: Design, grid: Grid, rate: float | None, is_fixed: bool, is_exact: bool
    ) -> None:
        """rate: that of the lattice which the times keep to, if there is one.

        is_fixed: whether the grid is the caller's own. is_exact: whether to keep the state always.
        """
        self.design = design
        self.grid = grid
        self._is_exact = is_exact
        self._base: _Entered | None = None
        self._fft_size = 0  # of a plain FFT, where the times allow one
        self._cells: Array | None = None  # each sample's place in it, if there are gaps
        self._gain = np.empty(0)  # each candidate's squared length, under correlated noise
        if design.scorer is not None:
            self._gain = design.scorer.whitened.pairs.on_grid(design.backend, 1, -1, grid)[0].real
        is_narrow = (grid.fmax - grid.fmin) * design.span < _FEWEST_PLAIN_PEAKS
        if not design.is_long or is_fixed or is_exact or is_narrow:
            return
        steps = round(design.span * (rate or 0)) + 1
        if (
            rate is None
            or grid.fmax > rate / 2 * (1 + 1e-9)
            or steps > _SPARSEST_LATTICE * len(design.time)
        ):
            bins = int(_PLAIN_BINS_PER_PEAK * design.span * (grid.fmax - grid.fmin))
            self.grid = Grid(grid.fmin, (grid.fmax - grid.fmin) / bins, bins + 1)
            return
        from scipy.fft import next_fast_len

        self._fft_size = 2 * next_fast_len(steps, real=True)
        df = rate / self._fft_size
        first = math.ceil(grid.fmin / df)
        last = math.floor(grid.fmax / df + 1e-6)
        self.grid = Grid(first * df, df, last - first + 1)
        if not design.is_uniform:
            places = (design.time - design.time[0]) * rate
            self._cells = design.backend.xp.rint(places).astype(np.int64)

    def of(self, fit: JointFit, earlier: FitSpectrum | None = None) -> FitSpectrum:
        """`earlier` saves work if the fit only adds to its lines."""
        if not self._is_exact and (self.design.is_long or len(fit) > _MAX_EXACT_LINES):
            return FitSpectrum(fit, self._periodogram(fit))
        start = None if earlier is None else earlier.entered
        if start is None or not self._still_holds(start.frequency, fit.frequency):
            start = self._without_lines()
        entered = self._with_lines(start, fit)
        return FitSpectrum(fit, self._resolved(entered.state, fit.chi2), entered)

    def _periodogram(self, fit: JointFit) -> Array:
        """2 |residual . e|^2 / |e|^2 over the chi-square: the power of a well-sampled wave."""
        design, xp = self.design, self.design.backend.xp
        scale = (2 / max(fit.chi2, 1e-300)) ** 0.5
        if not self._fft_size:
            power = (abs(design.grid_sums(fit.residual[None], self.grid)[0]) * scale) ** 2
            return power / xp.maximum(self._gain, _LEAST_GAIN) if design.is_whitened else power
        values = fit.residual * design.weight
        values *= scale
        if self._cells is not None:
            values = xp.bincount(self._cells, values)
        values = values.astype(np.float32)  # it only ranks the candidates
        first = round(self.grid.fmin / self.grid.df)
        power = abs(xp.fft.rfft(values, self._fft_size)[first : first + self.grid.bins])
        power *= power
        return power

    def _still_holds(self, entered: Floats, frequency: Floats) -> bool:
        if len(entered) > len(frequency):
            return False
        return bool(
            (np.abs(frequency[: len(entered)] - entered) * self.design.span < _STALE_STATE).all()
        )

    def _without_lines(self) -> _Entered:
        if self._base is None:
            design, xp = self.design, self.design.backend.xp
            state = (
                _WhitenedState(design, self.grid, self._gain)
                if design.is_whitened
                else SchurState(design.backend, design.time, design.weight, self.grid)
            )
            state.add_columns(design.basis, xp.zeros(len(design.basis)), 1.0)
            self._base = _Entered(state, np.empty(0), xp.zeros((0, 0)))
        return self._base

    def _with_lines(self, start: _Entered, fit: JointFit) -> _Entered:
        xp = self.design.backend.xp
        state = start.state.copy()
        expansions = start.expansions
        entered = start.frequency
        # The last pair of columns waits, to share a transform with the residual.
        pair = xp.empty((0, len(fit.residual)))
        for frequency in fit.frequency[len(entered) :]:
            state.add_columns(pair, xp.zeros(2), 1.0)
            entered = np.append(entered, frequency)
            pair, expansions = self._orthonormal_pair(entered, expansions)
        state.reset_residual(pair, fit.residual, fit.chi2**0.5)
        return _Entered(state, entered, expansions)

    def _resolved(self, state: SchurState, chi2: float) -> Array:
        """The state's power, in which only bins too close to the model stay unsure.

        Of the others, some explain nearly everything, and some (Nyquist) have one direction left.
        """
        xp = self.design.backend.xp
        power = state.power
        unsure = xp.flatnonzero(power < 0)
        gain = xp.maximum(self._gain[unsure], _LEAST_GAIN) if self.design.is_whitened else 1.0
        cos_cos, cos_sin, sin_sin, with_cos, with_sin = state.fields[:, unsure]
        trace = cos_cos + sin_sin
        determinant = cos_cos * sin_sin - cos_sin**2
        # b' S^-1 b for the 2x2 complement S, or its pseudoinverse where it has rank 1.
        full = sin_sin * with_cos**2 - 2 * cos_sin * with_cos * with_sin + cos_cos * with_sin**2
        drop = xp.where(
            determinant > _LEAST_DETERMINANT * gain * trace,
            full / xp.maximum(determinant, 1e-30),
            (with_cos**2 + with_sin**2) / xp.maximum(trace, 1e-30),
        )
        share = xp.minimum(drop / max(chi2, 1e-200), 2.0)
        power[unsure] = xp.where(trace > _LEAST_TRACE * gain, share, ILL_CONDITIONED)
        return power

    def _orthonormal_pair(self, entered: Floats, earlier: Array) -> tuple[Array, Array]:
        """The last frequency's two columns by Gram-Schmidt, and the expansions with theirs."""
        design = self.design
        backend, xp = design.backend, design.backend.xp
        tones = backend.to_device(entered)
        size = 2 * len(entered)
        expansions = xp.eye(size)
        expansions[:-2, :-2] = earlier
        new = expansions[-2:]
        pair = design.waves(tones[-1:], xp.ascontiguousarray(new[:, -2:]).view(complex))
        if size > 2:
            # Its products with the earlier columns follow from those with the earlier waves.
            products = design.device_sums(pair, tones[:-1])
            new[:, :-2] = -(products.view(float) @ earlier.T) @ earlier
            pair = design.waves(tones, new.view(complex))
        _normalise(pair[0], new[0])
        share = pair[0] @ pair[1]
        pair[1] -= share * pair[0]
        new[1] -= share * new[0]
        _normalise(pair[1], new[1])
        return pair, expansions


def _normalise(column: Array, expansion: Array) -> None:
    """To unit length, or to zero if it adds no direction; without a look at it from the host."""
    norm = (column @ column) ** 0.5
    factor = (norm > _LEAST_NORM) / (norm + 1e-300)
    column *= factor
    expansion *= factor
