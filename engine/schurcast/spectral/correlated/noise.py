"""The fitted noise of one series, as results carry it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.kalman import Term
from schurcast.backend.selection import cpu_backend
from schurcast.data.checks import as_floats
from schurcast.data.observations import Observations
from schurcast.data.saved import saved
from schurcast.data.segments import Segments
from schurcast.data.units import natural_period
from schurcast.errors import InputError
from schurcast.notes import Note, joined
from schurcast.plotting.spectra import NoiseCurve
from schurcast.spectral.core.significance import power_at
from schurcast.spectral.correlated.fitting import NOISE_DOF, FittedNoise
from schurcast.spectral.correlated.spectrum import PairSums
from schurcast.spectral.correlated.whitening import Covariance, Factor
from schurcast.types import Floats, Integers

_LARGEST_MATRIX = 10_000  # samples
_CURVE_POINTS = 600


@saved("Noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """A fitted covariance: white noise, a power law and a smooth term. See [Noise](noise.md).

    Sizes are standard deviations in the data's units. A term that the data do not call for has
    the size 0, and NaN for its other numbers.

    Attributes:
        white: The median sample's, with its jitter.
        power_law: That of a sum of four exponential covariances.
        power_law_time: The longest of their time scales.
        power_law_slope: Their variances grow as this power of the time scale. 0 is flicker noise.
        smooth: That of a Matern-3/2 term.
        smooth_time: Its time scale.
    """

    white: float
    power_law: float
    power_law_time: float
    power_law_slope: float
    smooth: float
    smooth_time: float
    # The covariance is _sigma^2 times that of the rest. Samples are in the order of time.
    _sigma: float = field(repr=False, kw_only=True)
    _time: Floats = field(repr=False, kw_only=True)
    _white: Floats = field(repr=False, kw_only=True)
    _terms: Floats = field(repr=False, kw_only=True)  # variance and rate; the smooth term is last
    _memory: int = field(repr=False, kw_only=True)
    _positions: Integers = field(repr=False, kw_only=True)  # among the caller's samples

    @classmethod
    def _of(cls, fitted: FittedNoise, data: Observations) -> Noise:
        covariance = fitted.covariance
        return cls(
            **{name: float(values[0]) for name, values in fitted.columns().items()},
            _sigma=float(fitted.sigma[0]),
            _time=covariance.time,
            _white=covariance.white,
            _terms=np.array([np.append(term.variance, term.rate) for term in covariance.terms]),
            _memory=int(fitted.factor.memory[0]),
            _positions=data.positions(np.arange(len(data.time))),
        )

    def amplitude(self, frequency: ArrayLike) -> Floats:
        """Gives the noise's spectrum, as this sampling sees it, aliases included.

        Args:
            frequency: Any frequencies.

        Returns:
            The root-mean-square amplitude of a sinusoid that is fitted to this noise at each.
        """
        wanted = as_floats(frequency, "frequency")
        factor, norm = self._factor().normalised()
        gain = PairSums(self._time, factor).power_gain(wanted.ravel())
        # The cosine and the sine each have the variance 2 sigma^2 / |W e|^2.
        return (2 * self._sigma / norm / np.sqrt(np.maximum(gain, 1e-30))).reshape(wanted.shape)

    def covariance(self) -> Floats:
        """Returns the matrix behind the result, for the usable samples in the order given."""
        from scipy.linalg import solve_triangular

        if (count := len(self._time)) > _LARGEST_MATRIX:
            raise InputError(
                f"The covariance of {count:,} samples is too large a matrix; amplitude() describes "
                "the noise at any size."
            )
        identity = np.eye(count)
        transposed = self._factor().apply(cpu_backend(), identity)
        root = self._sigma * solve_triangular(transposed.T, identity, lower=True)
        root = root[np.argsort(self._positions)]
        return root @ root.T

    def _curve(self, fmin: float, fmax: float, false_alarm: float | None) -> NoiseCurve:
        """For plots, with the level that such noise reaches anywhere in the range so rarely."""
        dof = float(max(len(self._time) - 1 - NOISE_DOF, 3))
        level = None
        if false_alarm is not None:
            trials = (fmax - fmin) * np.sqrt(4 * np.pi * self._time.var())
            power = float(power_at(np.array([false_alarm]), dof, trials, 1)[0])
            # A sinusoid lowers the chi-square by twice its squared amplitude over the noise's.
            level = false_alarm, float(np.sqrt(dof * power / (1 - power) / 2))
        # Dense near zero, where the spectrum is steep, and even above, where its aliases lie.
        low = min(max(fmin, 0.1 / (self._time[-1] - self._time[0])), fmax)
        frequency = np.union1d(
            np.geomspace(low, fmax, _CURVE_POINTS), np.linspace(low, fmax, _CURVE_POINTS)
        )
        return NoiseCurve(frequency, self.amplitude(frequency), level)

    def _factor(self) -> Factor:
        kinds = ["exponential"] * (len(self._terms) - 1) + ["matern"]
        terms = [Term(kind, *numbers) for kind, numbers in zip(kinds, self._terms, strict=True)]  # type: ignore[arg-type]
        covariance = Covariance(Segments([len(self._time)]), self._time, self._white, terms)
        return covariance.factor(cpu_backend(), np.array([self._memory]))

    def _note(self, unit: str | None) -> Note:
        if not (self.power_law or self.smooth):
            return Note("The noise was fitted, and is white, of rms {size:.3g}.", size=self.white)
        terms = (
            (
                "a power law (rms {size:.3g}, over up to {time})",
                self.power_law,
                self.power_law_time,
            ),
            ("a smooth term (rms {size:.3g}, over {time})", self.smooth, self.smooth_time),
        )
        parts = [
            Note(kind, size=size, time=natural_period(float(f"{time:.2g}"), unit))
            for kind, size, time in terms
            if size
        ]
        return Note(
            "The noise is correlated, and was fitted as {terms}, with white noise (rms "
            "{white:.3g}, any stated errors included).",
            terms=joined(parts, " and "),
            white=self.white,
        )
