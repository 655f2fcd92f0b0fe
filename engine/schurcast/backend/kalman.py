"""The Kalman filter of kernels/kalman.cuh in NumPy, over any leading axes."""

from typing import Literal, NamedTuple

import numpy as np

from schurcast.types import Floats

TermKind = Literal["exponential", "matern", "oscillator"]


class Term(NamedTuple):
    """A stationary process. Its numbers may be arrays, which broadcast against each other."""

    kind: TermKind
    variance: Floats | float
    rate: Floats | float  # 1 / its time scale
    frequency: Floats | float = 0.0  # of an oscillator

    def covariance(self, lag: Floats) -> Floats:
        x = self.rate * np.abs(lag)
        shape = 1 + x if self.kind == "matern" else np.cos(2 * np.pi * self.frequency * lag)
        return self.variance * np.exp(-x) * shape

    def transition(self, gap: Floats) -> Floats:
        """(samples, ..., states, states), for gaps of the shape (samples, ...)."""
        x = self.rate * gap
        size = np.exp(-x)
        if self.kind == "exponential":
            return size[..., None, None]
        if self.kind == "matern":
            entries = [1 + x, x, -x, 1 - x]
        else:
            angle = 2 * np.pi * self.frequency * gap
            entries = [np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)]
        blocks = np.stack([size * entry for entry in entries], axis=-1)
        return blocks.reshape(*blocks.shape[:-1], 2, 2)


def whiten(
    time: Floats, white: Floats, terms: list[Term], columns: Floats
) -> tuple[Floats, Floats]:
    """L^-1 columns, where L L' = diag(white) + the terms' covariance; and the diagonal of L^2.

    time, white: (..., samples). columns: (..., columns, samples). The terms' numbers: (...).
    The logarithms of the second result add up to ln|C|.
    """
    numbers = [np.shape(number) for term in terms for number in term[1:]]
    shape = np.broadcast_shapes(time.shape[:-1], white.shape[:-1], columns.shape[:-2], *numbers)
    count, samples = columns.shape[-2:]
    variance = np.array(np.broadcast_to(white, (*shape, samples)))
    innovations = np.array(np.broadcast_to(columns, (*shape, count, samples)))
    if terms:
        gap = np.diff(time, prepend=time[..., :1])
        gap = np.moveaxis(np.broadcast_to(gap, (*shape, samples)), -1, 0)
        _filter(gap, terms, variance, innovations)
    return innovations / np.sqrt(variance)[..., None, :], variance


def _filter(gap: Floats, terms: list[Term], variance: Floats, values: Floats) -> None:
    """Turns white variances into the innovations' variances, and values into innovations."""
    sizes = [1 if term.kind == "exponential" else 2 for term in terms]
    states = sum(sizes)
    shape = gap.shape[1:]
    is_seen = np.zeros(states)  # a sample is the sum of each term's first state
    stationary = np.zeros((*shape, states))  # the states' covariance with a sample
    firsts = np.cumsum(sizes) - sizes
    for term, first in zip(terms, firsts, strict=True):
        is_seen[first] = 1.0
        stationary[..., first] = term.variance

    explained = np.zeros((*shape, states, states))  # the stationary covariance less the filter's
    state = np.zeros((*shape, values.shape[-2], states))
    chunk = max(1, 2**20 // explained.size)  # samples whose transitions are held at once
    for start in range(0, len(gap), chunk):
        gaps = gap[start : start + chunk]
        transitions = np.zeros((*gaps.shape, states, states))
        for term, first, size in zip(terms, firsts, sizes, strict=True):
            transitions[..., first : first + size, first : first + size] = term.transition(gaps)
        transposed = np.ascontiguousarray(transitions.mT)
        for i, (forward, backward) in enumerate(zip(transitions, transposed, strict=True), start):
            explained = forward @ explained @ backward
            state = state @ backward
            cross = stationary - explained @ is_seen
            variance[..., i] += np.maximum(cross @ is_seen, 0.0)
            values[..., i] -= state @ is_seen
            gain = (cross / variance[..., i, None])[..., None, :]
            explained += cross[..., None] * gain
            state += values[..., i, None] * gain
