"""Finds the damped modes of a whole record: ESPRIT proposes poles, and least squares tests them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from schurcast.errors import SchurcastWarning
from schurcast.forecasting.numerics.damped import DampedFit
from schurcast.types import Booleans, Complexes, Floats

if TYPE_CHECKING:
    import pandas as pd

MAX_MODES = 30
_WIDTH = 32  # singular vectors in one round
_CLEAR = 1.4  # times the level of the lower singular values
_SHORTEST = 64  # samples at the start that are searched on their own
_ROUNDING = 1e-11
_FALSE_ALARM = 1e-4
_ROUGH_STEPS, _FINE_STEPS = 4, 15


@dataclass(frozen=True)
class RingDown:
    fit: DampedFit  # of the values less `centre`, over `unit`
    start: int  # the sample at the fit's time 0
    centre: float
    unit: float
    is_cut: bool  # whether the limit on their number left out modes

    @classmethod
    def of(
        cls, values: Floats, is_filled: Booleans, most: int, poles: Complexes | None = None
    ) -> RingDown:
        """`poles`: those of an earlier search of the same record."""
        start = _onset(values)
        centre = float(np.median(values))
        unit = float(np.abs(values - centre).max()) or 1.0
        time = np.flatnonzero(~is_filled[start:]).astype(float)
        value = (values[start:][~is_filled[start:]] - centre) / unit
        fit = _search(time, value, most) if poles is None else DampedFit.at(time, value, poles)
        return cls(fit, start, centre, unit, len(fit.poles) >= MAX_MODES == most)

    def to_frame(self, step: float) -> pd.DataFrame:
        """`step`: the time between samples."""
        import pandas as pd

        fit = self.fit
        amplitude_err, phase_err, damping_err, angular_err = fit.errors()
        damping, angular = -fit.poles.real, fit.poles.imag
        with np.errstate(divide="ignore", invalid="ignore"):
            quality = angular / (2 * damping)
            quality_err = np.hypot(angular_err, 2 * quality * damping_err) / np.abs(2 * damping)
        frame = pd.DataFrame(
            {
                "frequency": angular / (2 * np.pi * step),
                "frequency_err": angular_err / (2 * np.pi * step),
                "damping": damping / step,
                "damping_err": damping_err / step,
                "Q": quality,
                "Q_err": quality_err,
                "amplitude": np.abs(fit.coefficients) * self.unit,
                "amplitude_err": amplitude_err * self.unit,
                "phase": np.angle(fit.coefficients),
                "phase_err": np.minimum(phase_err, np.pi),
            }
        )
        for doubt in self._doubts():
            warnings.warn(doubt, SchurcastWarning, stacklevel=4)
        return frame.sort_values("amplitude", ascending=False, ignore_index=True)

    def _doubts(self) -> list[str]:
        poles, doubts = self.fit.poles, []
        if self.start:
            doubts.append(
                f"The record starts quietly, so the modes are fitted from its peak, {self.start:,} "
                "samples in. Their amplitudes and phases are those at that sample."
            )
        if self.is_cut:
            doubts.append(f"The search stopped at {MAX_MODES} modes; give order for more.")
        width = np.maximum(-poles.real, np.pi / self.fit.time[-1])
        overlaps = np.abs(poles.imag[:, None] - poles.imag) < width[:, None] + width
        if np.triu(overlaps & (np.abs(np.log(width[:, None] / width)) < 2), 1).any():
            doubts.append(
                "Some modes overlap in frequency. They may stand for one whose frequency or "
                "damping changes, or for repeated excitation; give one free decay."
            )
        return doubts


def _onset(values: Floats) -> int:
    """The peak, if only noise comes before the rise to it; else 0."""
    size = np.abs(values - np.median(values))
    peak, rise = int(size.argmax()), int((size > 0.3 * size.max()).argmax())
    quiet, after = values[: int(0.9 * rise)], size[peak + 1 : peak + 1 + max(16, rise // 10)]
    if rise < 16 or peak > 0.8 * len(values) or np.median(after) < 3 * quiet.std():
        return 0
    is_noise = quiet.std() <= min(0.05 * size.max(), 3 * np.diff(quiet).std())
    return peak if is_noise else 0


def _search(time: Floats, value: Floats, most: int) -> DampedFit:
    """A short-lived mode is lost in a long Hankel matrix, so shorter starts are searched too."""
    fit, length = DampedFit.at(time, value, np.empty(0, dtype=complex)), int(time[-1]) + 1
    while len(fit.poles) < most and fit.chi2 > _ROUNDING**2 * len(time):
        proposed = _esprit(np.bincount(time.astype(np.int64), fit.residual)[:length].astype(float))
        proposed = proposed[: max(0, (fit.dof - 2) // 4)]
        grown = fit
        if len(proposed):
            grown = _pruned(DampedFit.at(time, value, np.append(fit.poles, proposed)), 0.5, most)
        if grown.chi2 < fit.chi2 and not np.array_equal(grown.poles, fit.poles):
            grown = _pruned(grown.refined(_ROUGH_STEPS), 1, most)
        has_grown = len(grown.poles) > len(fit.poles) and grown.chi2 < fit.chi2
        fit = grown if grown.chi2 < fit.chi2 else fit
        if not has_grown and (length := length // 4) < _SHORTEST:
            break
    return _pruned(fit.refined(_FINE_STEPS), 1, most).refined(_ROUGH_STEPS)


def _pruned(fit: DampedFit, strictness: float, most: int) -> DampedFit:
    """Without the modes that the noise around them could have made."""
    while len(fit.poles):
        dof, samples = min(max(fit.dof, 1), 128), len(fit.time)
        needed = strictness * dof * ((samples / _FALSE_ALARM) ** (2 / dof) - 1)
        gains = fit.gains()
        score = gains / (needed * np.maximum(fit.noise(robust=True), samples * _ROUNDING**2))
        if (score >= 1).all():
            weakest = np.argsort(-gains)[most:]
        else:  # two poles of one mode hide each other, so only some go at a time
            weakest = np.argsort(score)[: (np.count_nonzero(score < 1) + 1) // 2]
        if len(weakest) == 0:
            break
        fit = DampedFit.at(fit.time, fit.value, np.delete(fit.poles, weakest))
    return fit


def _esprit(values: Floats) -> Complexes:
    """One pole of each conjugate pair, from a randomised SVD whose products are FFTs."""
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.linalg import qr

    rows, size = len(values) // 2, next_fast_len(len(values), real=True)
    width, spectrum = min(_WIDTH, rows), rfft(values, size)
    if width < 2:
        return np.empty(0, dtype=complex)

    def product(vectors: Floats) -> Floats:
        """The Hankel matrix, or its transpose, times each row."""
        count = len(values) + 1 - vectors.shape[1]
        return np.array([irfft(spectrum * rfft(row, size).conj(), size)[:count] for row in vectors])

    basis = np.random.default_rng(0).standard_normal((width, rows))
    for _ in range(2):
        basis = qr(product(basis).T, mode="economic", check_finite=False)[0].T
    basis, triangle = qr(product(basis).T, mode="economic", check_finite=False)
    left, singular, _ = np.linalg.svd(triangle)
    order = np.count_nonzero(singular > max(_CLEAR * singular[width // 2], 1e-7 * singular[0]))
    vectors = basis @ left[:, :order]
    roots = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1], vectors[1:])[0]).astype(complex)
    roots = roots[(roots.imag >= 0) & (roots != 0)]
    return np.log(np.abs(roots)) + 1j * np.abs(np.angle(roots))
