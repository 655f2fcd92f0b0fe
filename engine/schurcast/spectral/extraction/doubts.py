"""What a reader should know: a note on each doubtful line, and a sentence on the whole."""

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.data.units import frequency_unit, natural_period
from schurcast.spectral.core.aliases import harmonic_order, per_time
from schurcast.spectral.core.peaks import add_note
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.core.steadiness import is_unsteady
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.moves import clusters
from schurcast.types import Booleans, Floats, Integers, Objects

_CHAIN = 3.0  # in 1 / span: lines this close may stand for one that is not steady
_UNSTEADY_CHAIN = 4  # lines
_CHECKED = 12  # the strongest lines, which get the tests that cost a pass over the samples
_INSEPARABLE = 100.0  # times the variance that a line has on its own
_AS_GOOD, _NEARLY_AS_GOOD = 6.0, 20.0  # an alias's loss, in deviance
_STRONG_COUPLING = 0.5
_LISTED = 6


class Doubts:
    def __init__(self, setup: Setup, search: GreedySearch) -> None:
        self.setup, self.search, self.fit = setup, search, search.fit
        self.span, self.unit = setup.data.span, setup.data.axis.unit
        self.notes = np.full(len(self.fit), "", dtype=object)
        self.is_known = np.arange(len(self.fit)) < search.rules.known
        self.by_strength = np.argsort(-np.abs(self.fit.coefficients), kind="stable")

    def all(self, at_edge: Booleans, frequency_err: Floats, level: Floats) -> Objects:
        self._relations(frequency_err)
        self._rivals(level)
        self._steadiness()
        self._above_the_range()
        self._edges(at_edge)
        return self.notes

    def inseparable(self, unit_variances: Floats) -> Booleans:
        """The known lines that cannot be told from each other, or from the rest of the model."""
        is_lost = self.is_known & (unit_variances[:2].max(axis=0) > 2 * _INSEPARABLE)
        if is_lost.any():
            self._mark(np.flatnonzero(is_lost), "cannot be told apart")
            listed = ", ".join(f"{frequency:.8g}" for frequency in self.fit.frequency[is_lost])
            self.setup.note(
                "These known frequencies cannot be told apart from each other, their aliases or "
                f"the mean: {listed}. Lines need to be about {1 / self.span:.3g} apart, and away "
                "from multiples of half the sampling rate. Their amplitudes mean little; drop "
                "some of them, or give a longer record.",
                warns=True,
            )
        return is_lost

    def _mark(self, lines: Integers, text: str) -> None:
        for line in lines:
            add_note(self.notes, line, text)

    def _named(self, lines: Integers) -> str:
        listed = ", ".join(f"{frequency:.6g}" for frequency in self.fit.frequency[lines[:_LISTED]])
        return (
            f"{listed}{f' and {len(lines) - _LISTED} more' * (len(lines) > _LISTED)} "
            f"{frequency_unit(self.unit)}"
        )

    def _relations(self, error: Floats) -> None:
        """Each line's relation to the strongest one that it has any to."""
        frequency, design = self.fit.frequency, self.fit.design
        for rank, line in enumerate(self.by_strength):
            stronger, own = self.by_strength[:rank], frequency[line]
            if self.is_known[line] or rank == 0:
                continue
            base = frequency[stronger]
            order = harmonic_order(own, base, self.span)
            tolerance = 4 * np.hypot(error[line], order * error[stronger]) + 0.02 / self.span
            lag = np.where(
                design.coupling(own - base) >= design.coupling(own + base),
                np.abs(own - base),
                own + base,
            )
            is_unresolved = np.abs(own - base) * self.span < 1
            is_harmonic = (order > 0) & (np.abs(own - order * base) < tolerance)
            is_alias = design.coupling(lag) > _STRONG_COUPLING
            for k in np.flatnonzero(is_unresolved | is_harmonic | is_alias)[:1]:
                kind = (
                    "unresolved from"
                    if is_unresolved[k]
                    else "harmonic of"
                    if is_harmonic[k]
                    else "alias of"
                )
                detail = f" ({per_time(lag[k], self.unit)})" * (kind == "alias of")
                add_note(self.notes, line, f"{kind} {stronger[k] + 1}{detail}")

    def _rivals(self, level: Floats) -> None:
        design = self.fit.design
        redness = (
            np.maximum(level * self.fit.dof / max(self.fit.chi2, SMALLEST_CHI2), 1)
            if design.is_long
            else np.ones(len(level))
        )
        for line, rivals in self.search.rivals.items():
            if line >= len(self.fit):
                continue
            own, named = self.fit.frequency[line], []
            close = [rival for rival in rivals if rival.loss <= _NEARLY_AS_GOOD * redness[line]]
            for frequency, _ in close:
                lags = np.array([abs(own - frequency), own + frequency])
                named.append(
                    f"{natural_period(1 / frequency, self.unit)} "
                    f"({per_time(lags[design.coupling(lags).argmax()], self.unit)})"
                )
            if close:
                add_note(self.notes, line, f"may be an alias of {named[0]}")
                is_as_good = min(rival.loss for rival in close) <= _AS_GOOD * redness[line]
                self.setup.note(
                    f"The line with the period {natural_period(1 / own, self.unit)} has aliases "
                    f"that fit {'about' if is_as_good else 'nearly'} as well: {', '.join(named)}. "
                    "More samples, at other times, would decide.",
                    warns=bool(is_as_good),
                )

    def _steadiness(self) -> None:
        fit, unsteady, close = self.fit, [], []
        rank = np.argsort(self.by_strength)
        time, weight = self.setup.data.time, self.search.projection.rows[0]
        for chain in clusters(fit.frequency, _CHAIN / self.span):
            main = chain[rank[chain].argmin()]
            if (found := chain[~self.is_known[chain]]).size == 0 or fit.frequency[
                main
            ] * self.span < _CHAIN:
                continue
            if len(found) >= _UNSTEADY_CHAIN or (
                rank[main] < _CHECKED
                and len(chain) == 1
                and fit.chi2 > SMALLEST_CHI2
                and is_unsteady(
                    time, weight, to_host(fit.with_residual_of(chain)), fit.frequency[main]
                )
            ):
                self._mark(found, "not steady")
                unsteady.append(main)
            elif len(chain) > 1:
                close.append(main)
        if unsteady:
            self.setup.note(
                f"The line at {self._named(np.array(sorted(unsteady, key=rank.__getitem__)))} is "
                "not steady: its amplitude or frequency changes, and the lines beside it only "
                "describe that change. Use Esprit for a decaying mode, or extract from shorter "
                "stretches.",
                warns=True,
            )
        if close:
            self.setup.note(
                f"The lines near {self._named(np.array(sorted(close, key=rank.__getitem__)))} are "
                "close together. They may also be one line that is not steady."
            )

    def _above_the_range(self) -> None:
        fit, lines = self.fit, self.by_strength[:_CHECKED]
        lags = self.setup.lags_beyond(self.search.rules.grid.fmax, self.search.projection)
        for line in lines[fit.free[lines]] if len(lags) else ():
            signal = to_host(fit.with_residual_of(np.array([line])))
            if better := self.setup.better_alias(
                lags, self.search.projection, signal, fit.frequency[line]
            ):
                add_note(self.notes, line, better)

    def _edges(self, at_edge: Booleans) -> None:
        frequency = self.fit.frequency
        is_trend = ~self.is_known & (frequency * self.span < 1)
        is_nyquist = ~self.is_known & (frequency == self.search.nyquist)
        self._mark(np.flatnonzero(at_edge), "at the edge")
        self._mark(np.flatnonzero(is_trend), "less than one cycle")
        self._mark(np.flatnonzero(is_nyquist), "only its cosine is seen")
        if is_trend.any():
            self.setup.note(
                f"The line at {self._named(np.flatnonzero(is_trend))} makes less than one cycle, "
                "so it is a trend. "
                'Try given="linear" or given="quadratic".',
                warns=True,
            )
        if (is_cut := at_edge & ~is_trend & ~is_nyquist).any():
            self.setup.note(
                f"The line at {self._named(np.flatnonzero(is_cut))} is at the edge of the range, "
                "and its peak may lie outside. Widen the range.",
                warns=True,
            )
