"""Whether a line keeps its amplitude and phase over the data: kernels/series.cu."""

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.types import Floats

_COLUMNS = 2 * (RULES.ENVELOPE_DEGREE + 1)
_SIGNIFICANT = 30.0  # in chi-square, which six more parameters reach by chance once in 25,000
_MATERIAL = 0.1  # of the line's own chi-square
# With fewer cycles or samples, an envelope can mimic other lines and the noise.
_MIN_CYCLES = 10
_MIN_SAMPLES = 30
_MAX_SAMPLES = 20_000  # of a longer series, so many are drawn


def is_unsteady(
    time: Floats,
    weight: Floats,
    signal: Floats,
    frequency: float,
    backend: ScanKernels | None = None,
) -> bool:
    """`signal` is weighted, and holds the line and the noise.

    The test lets its envelope be a cubic.
    """
    span = float(time[-1] - time[0])
    if frequency * span < _MIN_CYCLES or len(time) < _MIN_SAMPLES:
        return False
    step = 1 + len(time) // _MAX_SAMPLES
    if step > 1:  # a regular stride would alias other lines onto this one
        chosen = np.random.default_rng(0).choice(len(time), len(time) // step, replace=False)
        time = time[chosen]
        weight = weight[chosen]
        signal = signal[chosen]
    backend = backend or cpu_backend()
    steady, change, total = envelope_gains(backend, time, weight, signal, span / 2, frequency)
    noise = (total - steady - change) / (len(time) - _COLUMNS)
    return change > _SIGNIFICANT * noise and change > _MATERIAL * steady


def envelope_gains(
    backend: ScanKernels,
    time: Floats,
    weight: Floats,
    signal: Floats,
    reach: float,
    frequency: float,
) -> list[float]:
    """The chi-square that a steady sinusoid takes, what an envelope takes besides, and all."""
    if backend.is_compiled:
        move = backend.to_device
        gains = backend.xp.empty(3)
        arguments = move(time), move(weight), move(signal), len(time), reach
        cells = _COLUMNS * len(time)
        outputs = move(np.array([frequency])), gains
        backend.run("envelope_gains", 1, *arguments, *outputs, cost=cells, scratch=cells)
        return to_host(gains).tolist()
    wave = weight * np.exp(2j * np.pi * frequency * time)
    envelope = np.polynomial.legendre.legvander(time / reach, RULES.ENVELOPE_DEGREE)
    # The view puts each cosine beside its sine, so the steady pair comes first.
    design = (envelope * wave[:, None]).copy().view(float)
    parts = (signal @ np.linalg.qr(design).Q) ** 2
    return [float(parts[:2].sum()), float(parts[2:].sum()), float(signal @ signal)]
