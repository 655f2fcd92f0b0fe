"""The singular vectors of a series' Hankel matrix, and the linear system that they define."""

from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.types import Array

_ELEMENTS_PER_CHUNK = 1 << 22


def hankel_svd(values: Array, rows: int) -> tuple[Array, Array]:
    """The singular values, descending, and left vectors as columns, of one series' Hankel matrix.

    QR comes first, in chunks: forming H H' would lose the values below 1e-8 of the largest.
    """
    xp = namespace(values)
    runs, step = windows(values, rows), max(2 * rows, _ELEMENTS_PER_CHUNK // rows)
    triangle = xp.empty((0, rows))
    for first in range(0, len(runs), step):
        triangle = xp.linalg.qr(xp.concatenate([triangle, runs[first : first + step]]), mode="r")
    _, singular, right = xp.linalg.svd(triangle)
    return singular, right.T


@saved("StateSpace")
@dataclass(frozen=True)
class StateSpace(Predictor):
    """state' = transition . state, and the forecast is reading . state'."""

    transition: Array  # (series, order, order)
    reading: Array  # (series, order)
    state: Array  # (series, order)

    def predict(self, future: Horizon) -> Array:
        values = future.backend.xp.empty((len(self.state), future.horizon))
        state = self.state[:, :, None]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(future.horizon):
                state = self.transition @ state
                values[:, step] = (self.reading * state[:, :, 0]).sum(axis=1)
        return values


def shift_invariant_system(basis: Array, last_window: Array) -> StateSpace:
    """ESPRIT: the least-squares map from a subspace's upper rows to its lower rows.

    basis: (series, rows, order), with columns that are orthonormal or zero. Then the normal matrix
    is I - u u' for the last row u, which the Sherman-Morrison formula inverts.
    """
    last = basis[:, -1]
    shifted = basis[:, :-1].transpose(0, 2, 1) @ basis[:, 1:]
    slack = namespace(basis).maximum(1 - (last**2).sum(axis=1), 1e-12)[:, None, None]
    transition = shifted + last[:, :, None] * (last[:, None] @ shifted) / slack
    return StateSpace(transition, last, (last_window[:, None] @ basis)[:, 0])


def stabilised(system: StateSpace, largest: float) -> StateSpace:
    """With every pole beyond the radius `largest` moved onto it."""
    transition = to_host(system.transition).copy()
    poles, vectors = np.linalg.eig(transition)
    grows = (np.abs(poles) > largest).any(axis=1)
    if grows.any():
        poles, vectors = poles[grows], vectors[grows]
        excess = poles * (1 - largest / np.maximum(np.abs(poles), largest))
        transition[grows] -= ((vectors * excess[:, None]) @ np.linalg.pinv(vectors)).real
    return StateSpace(namespace(system.state).asarray(transition), system.reading, system.state)
