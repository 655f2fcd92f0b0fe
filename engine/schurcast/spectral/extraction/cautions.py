"""What a reader should know: a remark on each doubtful line, and a note on the whole."""

import numpy as np

from schurcast.data.units import frequency_unit, natural_period
from schurcast.notes import Note
from schurcast.spectral.core import assessment
from schurcast.spectral.core.aliases import AS_GOOD, NEARLY_AS_GOOD, harmonic_order, per_time
from schurcast.spectral.core.peaks import add_note
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.core.steadiness import is_unsteady
from schurcast.spectral.correlated.white_check import FEW_CYCLES
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.moves import clusters
from schurcast.types import Booleans, Floats, Integers, Objects

# These are judgements, which tests/spectral/extraction holds to seeded and real cases.
_CHAIN = 3.0  # in 1 / span: lines this close may stand for one that is not steady
_UNSTEADY_CHAIN = 4  # lines
_CHECKED = 12  # the strongest lines, which get the tests that cost a pass over the samples
_INSEPARABLE = 100.0  # times the variance that a line has by itself
_STRONG_COUPLING = 0.5  # the window's size at which one line could be another's alias
_HARMONIC_SIGMAS = 4.0
_HARMONIC_DRIFT = 0.02  # in 1 / span: real lines are not quite steady
_LISTED = 6  # frequencies in one note


class Cautions:
    """Marks the lines of a finished search, and adds notes to the setup."""

    def __init__(self, setup: Setup, search: GreedySearch, first_number: int) -> None:
        """`first_number`: that of the first line, where a remark names another."""
        self.setup = setup
        self.search = search
        self.fit = search.fit
        self.first_number = first_number
        self.span = setup.data.span
        self.unit = setup.data.axis.unit
        self.remarks = np.full(len(self.fit), "", dtype=object)
        self.is_known = np.arange(len(self.fit)) < search.rules.known
        self.by_strength = np.argsort(-np.abs(self.fit.coefficients), kind="stable")

    def all(self, at_edge: Booleans, frequency_err: Floats, level: Floats) -> Objects:
        self._relations(frequency_err)
        self._rivals(level)
        self._steadiness()
        self._above_the_range()
        self._edges(at_edge, frequency_err)
        return self.remarks

    def inseparable(self, unit_variances: Floats) -> Booleans:
        """The known lines that cannot be told from each other, or from the rest of the model."""
        # A cosine of unit weight has the squared length 1/2, and so the variance 2.
        is_lost = self.is_known & (unit_variances[:2].max(axis=0) > 2 * _INSEPARABLE)
        if is_lost.any():
            self._mark(np.flatnonzero(is_lost), "cannot be told apart")
            note = Note(
                "These known frequencies cannot be told apart from each other, their aliases or "
                "the mean: {listed}. Lines need to be about {width:.3g} apart, and away from "
                "multiples of half the sampling rate. Their amplitudes mean little; drop some of "
                "them, or give a longer record.",
                warns=True,
                listed=", ".join(f"{frequency:.8g}" for frequency in self.fit.frequency[is_lost]),
                width=1 / self.span,
            )
            self.setup.note(note)
        return is_lost

    def _mark(self, lines: Integers, remark: str) -> None:
        for line in lines:
            add_note(self.remarks, line, remark)

    def _note(self, lines: Integers, kind: str, warns: bool = True) -> None:
        """If there are any lines. The template names them as {lines}."""
        if len(lines):
            listed = ", ".join(f"{value:.6g}" for value in self.fit.frequency[lines[:_LISTED]])
            more = f" and {len(lines) - _LISTED} more" * (len(lines) > _LISTED)
            named = f"{listed}{more} {frequency_unit(self.unit)}"
            self.setup.note(Note(kind, warns=warns, lines=named))

    def _signal(self, lines: Integers) -> Floats:
        """These lines and the noise, weighted."""
        return self.search.weighting.weighted_residual(self.fit.silenced(lines))

    def _relations(self, error: Floats) -> None:
        """Each line's relation to the strongest one that it has any to."""
        coupling = self.fit.design.coupling
        for rank, line in enumerate(self.by_strength):
            if self.is_known[line] or rank == 0:
                continue
            stronger = self.by_strength[:rank]
            frequency = self.fit.frequency[line]
            base = self.fit.frequency[stronger]
            order = harmonic_order(frequency, base, self.span)
            tolerance = _HARMONIC_SIGMAS * np.hypot(error[line], order * error[stronger])
            tolerance += _HARMONIC_DRIFT / self.span
            # A line raises aliases from its positive and from its negative frequency.
            difference = np.abs(frequency - base)
            total = frequency + base
            lag = np.where(coupling(difference) >= coupling(total), difference, total)
            is_unresolved = difference * self.span < 1
            is_harmonic = (order > 0) & (np.abs(frequency - order * base) < tolerance)
            is_alias = coupling(lag) > _STRONG_COUPLING
            for k in np.flatnonzero(is_unresolved | is_harmonic | is_alias)[:1]:
                other = stronger[k] + self.first_number
                if is_unresolved[k]:
                    remark = f"unresolved from {other}"
                elif is_harmonic[k]:
                    remark = f"harmonic of {other}"
                else:
                    remark = f"alias of {other} ({per_time(lag[k], self.unit)})"
                add_note(self.remarks, line, remark)

    def _rivals(self, level: Floats) -> None:
        fit = self.fit
        # Weights alone overstate a loss by the noise's level at the line over its mean level.
        redness = np.maximum(level * fit.dof / max(fit.chi2, SMALLEST_CHI2), 1)
        if fit.design.is_whitened:
            redness[:] = 1.0
        for line, rivals in self.search.rivals.items():
            if line >= len(fit):
                continue
            close = [rival for rival in rivals if rival.loss <= NEARLY_AS_GOOD * redness[line]]
            if not close:
                continue
            frequency = fit.frequency[line]
            named = []
            for rival in close:
                lags = np.array([abs(frequency - rival.frequency), frequency + rival.frequency])
                lag = per_time(lags[fit.design.coupling(lags).argmax()], self.unit)
                named.append(f"{natural_period(1 / rival.frequency, self.unit)} ({lag})")
            add_note(self.remarks, line, f"may be an alias of {named[0]}")
            is_as_good = bool(min(rival.loss for rival in close) <= AS_GOOD * redness[line])
            note = Note(
                "The line with the period {period} has aliases that fit {how} as well: {aliases}. "
                "More samples, at other times, would decide.",
                warns=is_as_good,
                period=natural_period(1 / frequency, self.unit),
                how="about" if is_as_good else "nearly",
                aliases=", ".join(named),
            )
            self.setup.note(note)

    def _steadiness(self) -> None:
        fit = self.fit
        rank = np.argsort(self.by_strength)
        is_wandering = np.zeros(len(fit), dtype=bool)  # both mark each chain's strongest line
        is_close = np.zeros(len(fit), dtype=bool)
        time = self.setup.data.time
        weight = self.search.weighting.weight
        for chain in clusters(fit.frequency, _CHAIN / self.span):
            main = chain[rank[chain].argmin()]
            found = chain[~self.is_known[chain]]
            if len(found) == 0 or fit.frequency[main] * self.span < _CHAIN:
                continue
            is_checked = rank[main] < _CHECKED and len(chain) == 1 and fit.chi2 > SMALLEST_CHI2
            if len(found) >= _UNSTEADY_CHAIN or (
                is_checked and is_unsteady(time, weight, self._signal(chain), fit.frequency[main])
            ):
                self._mark(found, "not steady")
                is_wandering[main] = True
            else:
                is_close[main] = len(chain) > 1
        self._note(
            self.by_strength[is_wandering[self.by_strength]],
            "The line at {lines} is not steady: its amplitude or frequency changes, and the lines "
            "beside it only describe that change. Use Esprit for a decaying mode, or extract from "
            "shorter stretches.",
        )
        self._note(
            self.by_strength[is_close[self.by_strength]],
            "The lines near {lines} are close together. They may also be one line that is not "
            "steady.",
            warns=False,
        )

    def _above_the_range(self) -> None:
        projection = self.search.weighting.projection
        lags = self.setup.lags_beyond(self.search.rules.grid.fmax, projection)
        lines = self.by_strength[:_CHECKED]
        for line in lines[self.fit.free[lines]] if len(lags) else ():
            signal = self._signal(np.array([line]))
            if better := self.setup.better_alias(
                lags, projection, signal, self.fit.frequency[line]
            ):
                add_note(self.remarks, line, better)

    def _edges(self, at_edge: Booleans, frequency_err: Floats) -> None:
        frequency = self.fit.frequency
        is_found = ~self.is_known
        coverage = float(self.setup.cadence.coverage[0])
        is_trend = is_found & assessment.is_trend(frequency, frequency_err, coverage)
        is_brief = is_found & ~is_trend & (frequency * coverage < FEW_CYCLES)
        is_nyquist = is_found & (frequency == self.search.rules.nyquist)
        self._mark(np.flatnonzero(at_edge), "at the edge")
        self._mark(np.flatnonzero(is_trend), "less than one cycle")
        self._mark(np.flatnonzero(is_brief), "less than three cycles")
        self._mark(np.flatnonzero(is_nyquist), "only its cosine is seen")
        self._note(
            np.flatnonzero(is_trend),
            "The line at {lines} makes less than one cycle, so it is a trend. Try {--given=linear} "
            "or {--given=quadratic}.",
        )
        self._note(
            np.flatnonzero(is_brief),
            "The line at {lines} makes less than three cycles. Slow noise can look periodic for "
            "that long, so only a longer record can show that it repeats.",
        )
        self._note(
            np.flatnonzero(at_edge & ~is_trend & ~is_nyquist),
            "The line at {lines} is at the edge of the range, and its peak may lie outside. Widen "
            "the range.",
        )
