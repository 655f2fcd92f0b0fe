"""Whether a line keeps its amplitude and phase over the data."""

import numpy as np

from schurcast.types import Floats

_DEGREE = 3
_SIGNIFICANT = 30.0  # in chi-square, for six more parameters
_MATERIAL = 0.1  # of the line's own chi-square
_MIN_CYCLES = 10


def is_unsteady(time: Floats, weight: Floats, signal: Floats, frequency: float) -> bool:
    """`signal` is weighted, and holds the line and the noise.

    The test lets its envelope be a cubic.
    """
    span = time[-1] - time[0]
    if frequency * span < _MIN_CYCLES or len(time) < 30:
        return False
    step = 1 + len(time) // 20_000
    if step > 1:  # a regular stride would alias other lines onto this one
        chosen = np.random.default_rng(0).choice(len(time), len(time) // step, replace=False)
        time, weight, signal = time[chosen], weight[chosen], signal[chosen]
    wave = weight * np.exp(2j * np.pi * frequency * time)
    envelope = np.polynomial.legendre.legvander(2 * time / span, _DEGREE)
    design = (envelope * wave[:, None]).copy().view(float)
    parts = (signal @ np.linalg.qr(design).Q) ** 2
    steady, change = parts[:2].sum(), parts[2:].sum()
    noise = (signal @ signal - steady - change) / (len(time) - len(parts))
    return bool(change > _SIGNIFICANT * noise and change > _MATERIAL * steady)
