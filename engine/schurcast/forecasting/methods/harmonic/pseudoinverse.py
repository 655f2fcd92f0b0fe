"""The recursive pseudoinverse of Filelis-Papadopoulos et al. (2021), for a batch of series.

The paper's symbols: X holds the model's columns, (X'X)^-1 = G D^-1 G' with G unit upper triangular
and D diagonal, a holds the coefficients, and rho is the residual's sum of squares.
"""

import math

import numpy as np

from schurcast.backend import Backend, to_host
from schurcast.types import Array, Booleans, Floats, Integers

# The paper's floor on a Schur complement (Section 2).
SMALLEST_COMPLEMENT = math.sqrt(np.finfo(float).eps)
_ROUNDING_PER_SAMPLE = 1e-13  # by which a reduction may exceed rho, for values within 1
_FIRST_CAPACITY = 16  # columns; it doubles as needed


class Pseudoinverse:
    """G, D, a and rho of each series, grown one column at a time.

    All series have equally many columns: one that a series does not take stays zero, and `is_taken`
    is false for it. The columns of X G are orthogonal, and are kept in the place of X. They and `y`
    are on the device, and the small arrays on the host.
    """

    def __init__(self, backend: Backend, y: Array) -> None:
        self.backend = backend
        self.y = y  # (series, samples)
        self.rho = to_host((y * y).sum(axis=1)).copy()
        self.columns = 0
        self._orthogonal = backend.xp.empty((len(y), _FIRST_CAPACITY, y.shape[1]))
        self._g = np.zeros((len(y), _FIRST_CAPACITY, _FIRST_CAPACITY))
        self.d = np.empty((len(y), 0))
        self.a = np.empty((len(y), 0))
        self.is_taken = np.empty((len(y), 0), dtype=bool)

    @property
    def samples(self) -> int:
        return self.y.shape[1]

    @property
    def orthogonal(self) -> Array:
        """(X G)', of shape (series, columns, samples)."""
        return self._orthogonal[:, : self.columns]

    @property
    def g(self) -> Floats:
        return self._g[:, : self.columns, : self.columns]

    def keep(self, series: Integers) -> None:
        on_device = self.backend.to_device(series)
        self.y = self.y[on_device]
        self._orthogonal = self._orthogonal[on_device]
        self._g = self._g[series]
        self.rho = self.rho[series]
        self.d = self.d[series]
        self.a = self.a[series]
        self.is_taken = self.is_taken[series]

    def add(self, columns: Array, is_wanted: Booleans) -> None:
        """Offers the columns F, (series or 1, count, samples), to the series that want them."""
        xp, earlier = self.backend.xp, self.columns
        # One pass over the earlier columns serves all the new ones.
        early_shares, rests = self._orthogonalise(columns, slice(None), 0)
        for k in range(columns.shape[1]):
            late_shares, rest = self._orthogonalise(rests[:, k : k + 1], slice(None), earlier)
            rest = rest[:, 0]
            products = xp.stack([(rest * rest).sum(axis=1), (rest * self.y).sum(axis=1)], axis=1)
            sums = to_host(
                xp.concatenate([early_shares[:, k], late_shares[:, 0], products], axis=1)
            )
            # Equation 11: s = |F + X g|^2 and b = (F + X g)' y / s.
            s = np.maximum(sums[:, -2], SMALLEST_COMPLEMENT)
            b = sums[:, -1] / s
            # The stability conditions of Section 3: 0 <= b^2 s <= rho.
            is_stable = b * b * s <= self.rho + _ROUNDING_PER_SAMPLE * self.samples
            self._append(rest, sums[:, :-2], s, b, is_wanted & is_stable)

    def _append(
        self, rest: Array, shares: Floats, s: Floats, b: Floats, is_taken: Booleans
    ) -> None:
        xp, size = self.backend.xp, self.columns
        if size == self._g.shape[1]:
            wider = xp.empty((len(self.y), 2 * size, self.samples))
            wider[:, :size] = self._orthogonal
            self._orthogonal = wider
            self._g = np.pad(self._g, ((0, 0), (0, size), (0, size)))
        b = np.where(is_taken, b, 0.0)
        # Equation 9: G gains the column (g, 1), with g = -G D^-1 G' X' F.
        g = -(self.g @ shares[:, :, None])[:, :, 0] * is_taken[:, None]
        self._g[:, :size, size] = g
        self._g[:, size, size] = 1.0
        self._orthogonal[:, size] = rest
        if not is_taken.all():
            self._orthogonal[self.backend.to_device(np.flatnonzero(~is_taken)), size] = 0.0
        self.d = np.column_stack([self.d, np.where(is_taken, s, 1.0)])
        # Equations 11 and 16: a becomes (a + g b, b), and rho falls by b^2 s.
        self.a = np.column_stack([self.a + g * b[:, None], b])
        self.rho = np.maximum(self.rho - b * b * s, 0.0)
        self.is_taken = np.column_stack([self.is_taken, is_taken])
        self.columns += 1

    def waves(self, omega: Floats) -> Array:
        """From (series, count) to each one's cosine and sine: (series, 2 count, samples)."""
        xp, run = self.backend.xp, math.isqrt(self.samples) + 1
        # exp(i omega (run j + k)) as an outer product takes 2 sqrt(N) exponentials, and not N.
        angle = self.backend.to_device(omega)[:, :, None]
        within = xp.exp(1j * angle * xp.arange(1.0, run + 1))
        starts = xp.exp(1j * angle * (run * xp.arange(float(run))))
        phasors = (starts[:, :, :, None] * within[:, :, None]).reshape(*omega.shape, -1)
        phasors = phasors[:, :, : self.samples]
        return xp.stack([phasors.real, phasors.imag], axis=2).reshape(len(omega), -1, self.samples)

    def reductions(self, series: Integers, omega: Floats) -> Floats:
        """What the cosine and then the sine of each frequency, (series, count), take off rho."""
        xp = self.backend.xp
        rows = slice(None) if len(series) == len(self.y) else series
        rest = self._orthogonalise(self.waves(omega), rows, 0)[1]
        cosine = rest[:, ::2]
        first = xp.maximum((cosine**2).sum(axis=2), SMALLEST_COMPLEMENT)
        sine = rest[:, 1::2] - ((rest[:, 1::2] * cosine).sum(axis=2) / first)[:, :, None] * cosine
        second = xp.maximum((sine**2).sum(axis=2), SMALLEST_COMPLEMENT)
        y = self.y[self.backend.to_device(series)][:, :, None]
        return to_host((cosine @ y)[:, :, 0] ** 2 / first + (sine @ y)[:, :, 0] ** 2 / second)

    def _orthogonalise(
        self, columns: Array, series: slice | Integers, first: int
    ) -> tuple[Array, Array]:
        """D^-1 G' X' F and F + X g for each column F, over the model's columns from `first` on."""
        to_device = self.backend.to_device
        rows = self.orthogonal[:, first:][
            series if isinstance(series, slice) else to_device(series)
        ]
        shares = columns @ rows.transpose(0, 2, 1) / to_device(self.d[series, None, first:])
        # A matrix product of fewer than two terms does not reach BLAS, and is slow.
        if rows.shape[1] == 0:
            return shares, self.backend.xp.broadcast_to(columns, (len(rows), *columns.shape[1:]))
        if rows.shape[1] == 1:
            return shares, columns - shares * rows
        return shares, columns - shares @ rows
