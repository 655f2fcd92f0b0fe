"""The running Schur complement of every candidate on a grid."""

import copy

from schurcast.backend import Grid, ScanKernels
from schurcast.types import Array

_COLUMNS_PER_TRANSFORM = 4  # each takes 16 bytes a bin while it is added


class SchurState:
    """Each candidate's 2x2 complement against the model, and its products with the residual.

    Adding an orthonormal column costs one transform and one pass over the grid. sum(weight^2)
    must be 1. `power` is the share of the residual that each candidate would remove, or
    ILL_CONDITIONED.
    """

    def __init__(self, backend: ScanKernels, time: Array, weight: Array, grid: Grid) -> None:
        self.backend = backend
        self.time = time
        self.weight = weight
        self.grid = grid
        # With no model yet, cos^2 x = (1 + cos 2x) / 2 and its kin give the complement. The fields
        # are its cos-cos, cos-sin and sin-sin, and the residual's cosine and sine sums.
        doubled = self._sums(weight[None], harmonic=2)[0] / 2
        self.fields = backend.xp.zeros((5, grid.bins))
        self.fields[0] = 0.5 + doubled.real
        self.fields[1] = doubled.imag
        self.fields[2] = 0.5 - doubled.real
        self.power: Array = backend.xp.empty(0)

    def copy(self) -> "SchurState":
        twin = copy.copy(self)
        twin.fields = self.fields.copy()
        return twin

    def add_columns(self, columns: Array, projections: Array, residual_norm: float) -> None:
        """Adds columns that take `projections` = q . r out of the residual."""
        for first in range(0, len(columns), _COLUMNS_PER_TRANSFORM):
            part = slice(first, first + _COLUMNS_PER_TRANSFORM)
            self._update(self._sums(columns[part]), projections[part], residual_norm)

    def reset_residual(self, columns: Array, residual: Array, residual_norm: float) -> None:
        """Adds columns, and replaces the residual by one that is already orthogonal to them."""
        xp = self.backend.xp
        # The last columns go through one transform with the residual.
        early = columns[:-_COLUMNS_PER_TRANSFORM]
        late = columns[-_COLUMNS_PER_TRANSFORM:]
        self.add_columns(early, xp.zeros(len(early)), residual_norm)
        sums = self._sums(xp.concatenate([late, residual[None]]))
        self.fields[3] = sums[-1].real
        self.fields[4] = sums[-1].imag
        self._update(sums[:-1], xp.zeros(len(late)), residual_norm)

    def _sums(self, rows: Array, harmonic: int = 1) -> Array:
        return self.backend.grid_sums(self.time, self.weight, rows, self.grid, harmonic)

    def _update(self, sums: Array, projections: Array, residual_norm: float) -> None:
        scale = 1 / residual_norm if residual_norm > 0 else 0.0
        self.power = self.backend.update_and_score(self.fields, sums, projections, scale)
