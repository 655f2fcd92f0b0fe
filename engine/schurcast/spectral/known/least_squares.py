"""Least squares for sinusoids of known frequency in a batch: kernels/least_squares.cu."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.series_constants import RULES
from schurcast.data.curves import Curves
from schurcast.spectral.core.noise_model import wave_columns
from schurcast.spectral.core.regressors import Regressors
from schurcast.spectral.correlated.whitening import Factor
from schurcast.types import Booleans, Complexes, Floats, Integers

# A column that adds less than this share of its length is rounding, as that of Julian dates is.
_TOLERANCE = 1e-7
_ROUNDING = 1e-28  # of the squared length of the values: what a perfect fit leaves


@dataclass(frozen=True)
class WaveFit:
    """With the weighted design W X = Q R. The columns are the given model's, then the waves'.

    All sums of squares are in units of `size`, and a column that adds nothing has zeros.
    """

    inverse: Floats  # (series, columns, columns): the transpose of R^-1
    projection: Floats  # (series, columns): Q' W y
    lengths: Floats  # (series, columns): the squared length of each column of W X
    residual: Floats  # (series,), as are the rest: its squared length
    lagged: Floats  # its product with itself one sample later
    offset: Floats
    size: Floats
    far_part: Floats  # of the residual's squared length, as for `Projection.is_dominated`
    samples: Integers
    given: int  # the columns before the first wave

    @cached_property
    def is_independent(self) -> Booleans:
        return np.diagonal(self.inverse, axis1=1, axis2=2) > 0

    @cached_property
    def dof(self) -> Integers:
        return self.samples - self.is_independent.sum(axis=1)

    @cached_property
    def floor(self) -> Floats:
        """A sum of squares below this is rounding."""
        total = self.residual + np.einsum("sc,sc->s", self.projection, self.projection)
        return _ROUNDING * total * self.samples + 1e-300

    @cached_property
    def coefficients(self) -> Floats:
        """In the data's units."""
        coefficients = np.einsum("skc,sk->sc", self.inverse, self.projection) * self.size[:, None]
        coefficients[:, 0] += self.offset
        return coefficients

    @property
    def waves(self) -> Complexes:
        """(series, waves): each is the real part of this times exp(2 pi i f t)."""
        pairs = self.coefficients[:, self.given :]
        return pairs[:, ::2] - 1j * pairs[:, 1::2]

    @cached_property
    def covariance(self) -> tuple[Floats, Floats, Floats]:
        """Of each wave's cosine and sine for unit noise, from (X' W' W X)^-1: cc, cs and ss."""
        cosine = self.inverse[:, :, self.given :: 2]
        sine = self.inverse[:, :, self.given + 1 :: 2]
        cc, cs, ss = (
            np.einsum("skw,skw->sw", a, b)
            for a, b in ((cosine, cosine), (cosine, sine), (sine, sine))
        )
        return cc, cs, ss

    @property
    def inflation(self) -> Floats:
        """Each wave's variance at its worst phase, over that of a lone, well-sampled wave."""
        cc, cs, ss = self.covariance
        pairs = self.lengths[:, self.given :]
        largest = (cc + ss) / 2 + np.hypot((cc - ss) / 2, cs)
        return largest * (pairs[:, ::2] + pairs[:, 1::2]) / 2

    @property
    def is_measured(self) -> Booleans:
        """Whether both columns of each wave add something."""
        pairs = self.is_independent[:, self.given :]
        return pairs[:, ::2] & pairs[:, 1::2]


def design_columns(curves: Curves, frequency: Floats, degree: int) -> list[Floats]:
    """All but the mean's. frequency: (series, waves)."""
    reach = curves.segments.expand(curves.span / 2)
    columns = Regressors(degree).columns(curves.time, reach, curves.band)
    return columns + [column for one in frequency.T for column in wave_columns(curves, one)]


def stated_weights(curves: Curves) -> Floats | None:
    """(1, samples), at most 1, so that their squares cannot overflow."""
    if curves.error is None:
        return None
    error = np.where(curves.error > 0, curves.error, 1.0)
    return (curves.segments.expand(curves.segments.min(error)) / error)[None]


def fit_waves(
    backend: ScanKernels, curves: Curves, frequency: Floats, degree: int, factor: Floats | None
) -> WaveFit:
    """`curves` are on the host. `factor`: the diagonals of W, as in `Factor`; None for I."""
    segments = curves.segments
    series, waves = frequency.shape
    bands = int(curves.bands.max())
    given = degree + max(bands, 1)
    columns = given + 2 * waves
    inverse = backend.xp.zeros((series, columns, columns))
    table = backend.xp.zeros((series, 2 * columns + 5))
    if backend.is_compiled:
        move = backend.to_device
        offsets = move(segments.offsets)
        value = move(curves.value)
        # An array that the kernel does not read is stood in for by another of its type.
        weights = (value, 0) if factor is None else (move(factor), len(factor))
        band = offsets if curves.band is None else move(curves.band)
        backend.run(
            "fit_waves",
            series,
            *(offsets, len(value), move(curves.time), value, *weights, band, bands, degree),
            *(move(frequency), waves, _TOLERANCE, inverse, table),
            cost=4.0 * segments.longest * (columns + 3) ** 2,
            scratch=(columns + 3) * segments.longest + columns,
        )
    else:
        _fit(
            backend,
            curves,
            design_columns(curves, frequency, degree),
            given,
            factor,
            inverse,
            table,
        )
    table = to_host(table)
    residual, lagged, offset, size, far_part = table[:, 2 * columns :].T
    return WaveFit(
        inverse=to_host(inverse),
        projection=table[:, :columns],
        lengths=table[:, columns : 2 * columns],
        residual=residual,
        lagged=lagged,
        offset=offset,
        size=size,
        far_part=far_part,
        samples=segments.lengths,
        given=given,
    )


def _fit(
    backend: ScanKernels,
    curves: Curves,
    design: list[Floats],
    given: int,
    factor: Floats | None,
    inverse: Floats,
    table: Floats,
) -> None:
    segments = curves.segments
    offset = segments.middle(curves.value)
    values = curves.value - segments.expand(offset)
    size = segments.max(np.abs(values))
    size[size < 1 / np.finfo(float).max] = 1.0
    rows = np.array([np.ones(len(values)), *design, values / segments.expand(size)])
    if factor is not None:
        rows = Factor(segments, factor, np.array([len(factor) - 1])).apply(backend, rows)
    columns = len(rows) - 1
    lengths = segments.sum(rows**2)
    for c, row in enumerate(rows):
        shares = np.zeros((len(curves), columns))
        for k in [*range(c)] * 2:
            share = segments.sum(rows[k] * row)
            row -= rows[k] * segments.expand(share)
            shares[:, k] += share
        if c == columns:
            break
        left = np.sqrt(segments.sum(row**2))
        whole = lengths[c] if c < given else np.maximum(lengths[c], lengths[0])
        scale = 1 / np.where(left > _TOLERANCE * np.sqrt(whole), left, np.inf)
        row *= segments.expand(scale)
        earlier = np.einsum("sk,skj->sj", shares, inverse)
        inverse[:, c] = scale[:, None] * (np.eye(columns)[c] - earlier)
    products = rows[-1] * np.roll(rows[-1], 1)
    products[segments.starts] = 0.0
    sums = segments.sum(np.array([rows[-1] ** 2, products]))
    is_far = rows[-1] ** 2 > segments.expand(RULES.FAR_SQUARE * sums[0] / segments.lengths)
    far_part = segments.sum(rows[-1] ** 2 * is_far)
    table[:] = np.column_stack([shares, lengths[:-1].T, sums.T, offset, size, far_part])
