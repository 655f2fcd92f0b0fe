"""The mixture of priors on a period's shape: plain ones for any series, and templates of stars."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from schurcast.spectral.folding.records import KERNEL, SHAPE
from schurcast.types import Array, Floats

PRIORS = ("stars", "any")
LEARNED = Path(__file__).with_name("star_shapes.json")  # by `python -m bench.period_priors`

_HARMONIC = np.arange(1, KERNEL.MAX_HARMONICS + 1)
_IS_EVEN = _HARMONIC % 2 == 0
_RARE = 0.1  # a guess, against 1 for the other plain shapes
_FLAT_FLOOR = 0.5  # of a dip's width. Two equal stars cannot make a floor; a planet does


def _shape(
    variances: Floats, size: float = 1.0, dips: int = 0, floor: tuple[float, float] = (0, 1)
) -> Array:
    """`variances`: of the harmonics, up to a factor; `size`: their share of the amplitude."""
    shape = np.zeros((), SHAPE)
    # No spread is quite zero, since a template's mean is divided by it.
    shape["spread"] = size * np.sqrt(variances / (2 * variances.sum())) + 1e-9
    shape["dips"] = dips
    shape["least_floor"], shape["most_floor"] = floor
    return shape


_FALLING = _HARMONIC**-3.0
# The first few are pilots, among which a fit chooses while its noise is still being fitted.
PILOTS = 8
PLAIN_SHAPES = {
    "sinusoid": _shape(1.0 * (_HARMONIC == 1)),
    "rounded": _shape(_HARMONIC**-4.5),
    "sawtooth": _shape(_HARMONIC**-2.5),
    "peaked": _shape(0.8**_HARMONIC),
    "two minima": _shape(np.where(_IS_EVEN, 1, 0.05) * np.maximum(_HARMONIC, 2) ** -3.5),
    "dip": _shape(_FALLING, 0.03, 1),
    "two dips": _shape(_FALLING, 0.03, 2),
    "two dips on a wave": _shape(np.maximum(_HARMONIC, 2) ** -4.0, 0.4, 2),
    "pointed dip": _shape(_FALLING, 0.03, 1, (0, _FLAT_FLOOR)),
    "dip on a wave": _shape(_FALLING, 0.3, 1),
    "pointed dip on a wave": _shape(_FALLING, 0.2, 1, (0, _FLAT_FLOOR)),
    "smooth": _shape(0.03**_HARMONIC),
    "skewed": _shape(0.25**_HARMONIC),
    "overtones": _shape(1.0 * (_HARMONIC <= 6)),
    "two narrow minima": _shape(np.where(_IS_EVEN, 1, 0.1) * 0.8**_HARMONIC),
}


def template(mean: Floats, spread: Floats) -> Array:
    """mean (LOCKED_HARMONICS, 2): cosines and sines of unit length; spread (MAX_HARMONICS,)."""
    shape = np.zeros((), SHAPE)
    shape["locked"] = mean
    shape["spread"] = spread
    shape["most_floor"] = 1
    return shape


def mixture(shapes: list[Array], share: Floats) -> Array:
    """SHAPE records. `share`: (shapes, as a whole period or half of one, few or many cycles)."""
    table = np.stack(shapes)
    table["share"] = share
    return table


NO_SHAPE = mixture([np.zeros((), SHAPE)], np.ones((1, 2, 2)))


@cache
def shapes_of(prior: str) -> Array:
    shapes = list(PLAIN_SHAPES.values())
    if prior == "any":
        share = np.zeros((len(shapes), 2, 2))
        # Two like minima mostly mean half the period, so such shapes must not come cheap.
        share[:, 0] = [[_RARE if "minima" in name else 1.0] for name in PLAIN_SHAPES]
        return mixture(shapes, share / share.sum(axis=(0, 1)))
    learned = json.loads(LEARNED.read_text(encoding="utf-8"))
    shapes += [template(np.array(t["mean"]), np.array(t["spread"])) for t in learned["templates"]]
    return mixture(shapes, np.array(learned["share"]))


def shape_values(fits: Array, harmonics: Floats, phase: Floats) -> Floats:
    """Each fit's shape at its phases, which count its cycles from the time 0.

    fits (count,): FIT records; harmonics (count, 2 MAX_HARMONICS); phase (count, phases).
    """
    wave = np.exp(2j * np.pi * phase)
    total = np.zeros(phase.shape, complex)
    # Horner's rule for the sum over k of (cosine - i sine) wave^k.
    for coefficient in harmonics.view(complex).conj().T[::-1]:
        total = (total + coefficient[:, None]) * wave
    distance = np.abs((phase[:, None] - fits["dip_phase"][..., None] + 0.5) % 1 - 0.5)
    ramp = 1 - fits["dip_floor"][..., None]
    height = np.clip((1 - distance / fits["dip_width"][..., None]) / ramp, 0, 1)
    depth = fits["dip_depth"] * (np.arange(2) < fits["dips"][:, None])
    return total.real + (depth[..., None] * height).sum(axis=1)
