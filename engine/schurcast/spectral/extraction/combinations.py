"""Recognises lines at sums, differences and multiples of stronger ones."""

from dataclasses import dataclass

import numpy as np

from schurcast.spectral.extraction.joint import JointFit
from schurcast.types import Floats, Integers

_MATCH = 3.5  # standard errors
_DRIFT = 0.01  # in 1 / span: real modes are not quite steady, whatever their formal errors
_CHANCE = 0.005  # for one candidate; over all candidates it comes to about twice that
_COUPLING = 0.3  # each further order is expected to be this much weaker, at most
_NEIGHBOURS = 10  # lines, within whose reach the candidates' density is counted
# Bounds on the cost. Further parents are taken as independent, and combine with nothing.
_MAX_CANDIDATES = 100_000
_MAX_PARENTS = 40


@dataclass(frozen=True)
class Combinations:
    parents: Integers  # the independent lines, strongest first
    multiples: Integers  # (lines, parents): each line's frequency in terms of the parents'

    @classmethod
    def among(cls, fit: JointFit, error: Floats, known: int, order: int) -> "Combinations":
        """From the strongest line down, each either matches a combination or becomes a parent."""
        frequency = fit.frequency
        amplitude = np.maximum(np.abs(fit.coefficients), 1e-150)
        drift = _DRIFT / fit.design.span
        multiples = np.zeros((len(fit), len(fit)), dtype=np.int64)
        parents: list[int] = []
        candidates = np.zeros((1, 0), dtype=np.int64)
        for line in np.argsort(-amplitude, kind="stable").tolist():
            used = parents[: candidates.shape[1]]
            # (candidates, parents), by the amplitude that their parents lead one to expect.
            sums = candidates[
                (np.abs(candidates).sum(axis=1) > 1) & (candidates @ frequency[used] > 0)
            ]
            strength = np.abs(sums) @ np.log(_COUPLING * amplitude[used] / amplitude.max())
            sums = sums[np.argsort(-strength, kind="stable")]
            distance = np.abs(sums @ frequency[used] - frequency[line])
            sigma = np.sqrt(drift**2 + error[line] ** 2 + sums**2 @ error[used] ** 2)
            # An unrelated line lands this near one of the stronger candidates around it so often.
            reach = np.sort(np.append(np.abs(frequency - frequency[line]), [np.inf] * _NEIGHBOURS))
            reach = min(reach[_NEIGHBOURS], frequency.max() / 2)
            chance = np.cumsum(distance < reach) * np.maximum(distance, sigma) / reach
            matches = sums[(distance < np.minimum(_MATCH * sigma, reach)) & (chance < _CHANCE)]
            is_taken = len(matches) and (multiples[:, : len(used)] == matches[0]).all(axis=1).any()
            if len(matches) and line >= known and not is_taken:
                multiples[line, : len(used)] = matches[0]
                continue
            multiples[line, len(parents)] = 1
            parents.append(line)
            if len(candidates) < _MAX_CANDIDATES and len(used) < _MAX_PARENTS:
                candidates = _with_one_more_parent(candidates, order)
        return cls(np.array(parents, dtype=np.int64), multiples[:, : len(parents)])

    @property
    def labels(self) -> tuple[str, ...]:
        def label(row: Integers) -> str:
            terms = [
                f"{'+' if row[k] > 0 else '-'}{abs(row[k]) if abs(row[k]) > 1 else ''}f{k + 1}"
                for k in (*np.flatnonzero(row > 0), *np.flatnonzero(row < 0))
            ]
            return "".join(terms).removeprefix("+")

        return tuple(map(label, self.multiples))

    def tie(self, fit: JointFit, error: Floats) -> tuple[JointFit, Floats]:
        """The fit with the frequencies tied, and their errors, which the ties make smaller."""
        is_used = np.count_nonzero(self.multiples, axis=0) > 1
        lines = np.flatnonzero(self.multiples[:, is_used].any(axis=1))
        if len(lines) == 0:
            return fit, error
        multiples = self.multiples[lines][:, is_used].astype(float)
        tied = fit.tied(lines, multiples, fit.frequency[self.parents[is_used]])
        # Least squares weighs each line's free frequency by its amplitude.
        weight = np.abs(fit.coefficients[lines])
        moving = multiples[:, fit.free[self.parents[is_used]]]
        mix = moving @ np.linalg.pinv(weight[:, None] * moving) * weight
        error = error.copy()
        error[lines] = np.sqrt(mix**2 @ error[lines] ** 2)
        return tied, error


def _with_one_more_parent(candidates: Integers, order: int) -> Integers:
    room = order - np.abs(candidates).sum(axis=1)
    blocks = ((candidates[room >= abs(k)], k) for k in range(-order, order + 1))
    return np.vstack([np.column_stack([rows, np.full(len(rows), k)]) for rows, k in blocks])
