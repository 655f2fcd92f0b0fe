"""Tidal constituents as columns of a model. The table and the nodal corrections are UTide's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.saved import saved
from schurcast.data.times import TimeAxis
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.types import Complexes, Floats

# UTide counts days from the year 1.
_UNIX_EPOCH = 719163
_MJD_EPOCH = 678576
_NODE_STEP = 2.0  # days; the corrections take years to change, so this interpolates them to 1e-5


def constituent_table() -> np.recarray:
    """name; distance from a stronger one, in cycles a day; equilibrium amplitude."""
    table = optional("utide", "A tidal analysis", "tides").ut_constants.const
    columns = [table.name.astype(str), 24 * table.df, np.abs(np.nan_to_num(table.doodsonamp))]
    return np.rec.fromarrays(
        columns, dtype=[("name", "U8"), ("resolution", float), ("equilibrium", float)]
    )


@saved("Constituents")
@dataclass(frozen=True)
class Constituents:
    """Each is amplitude * Re(phasor(t) exp(-i lag)), with the phasor f exp(i (V + u))."""

    latitude: float
    names: tuple[str, ...]  # the fitted ones
    inferred: tuple[tuple[str, str, float], ...] = ()  # name, partner, ratio of their amplitudes
    epoch: float = 0.0  # in UTide's days
    days_per_unit: float = 1.0

    def on(self, axis: TimeAxis) -> "Constituents":
        """For times that are offsets on this axis."""
        if axis.kind == "number":
            raise InputError(
                "Tides need dates, and these times are plain numbers. Convert them, as with "
                'pandas.to_datetime(t, unit="s", origin=START), or name the columns of the date.'
            )
        if axis.kind == "date":
            epoch = axis.origin / 86400e6 + _UNIX_EPOCH
        else:
            epoch = axis.epoch.utc.mjd + _MJD_EPOCH  # type: ignore[union-attr]
        return replace(self, epoch=float(epoch), days_per_unit=DAYS_PER_UNIT[str(axis.unit)])

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.names, *(name for name, _, _ in self.inferred))

    @property
    def shares(self) -> Floats:
        """(labels, names): takes the fitted amplitudes to all."""
        fitted = np.eye(len(self.names))
        tied = [ratio * fitted[self.names.index(partner)] for _, partner, ratio in self.inferred]
        return np.vstack([fitted, *tied])

    @property
    def frequency(self) -> Floats:
        harmonics = optional("utide.harmonics", "A tidal analysis", "tides")
        return 24 * self.days_per_unit * harmonics.linearized_freqs(self.epoch)[self._rows()]

    def phasors(self, time: Floats) -> Iterator[Complexes]:
        """One for each label."""
        harmonics = optional("utide.harmonics", "A tidal analysis", "tides")
        days = time * self.days_per_unit
        cells = np.unique(np.floor(np.append(days[np.isfinite(days)], 0) / _NODE_STEP))
        nodes = _NODE_STEP * np.union1d(cells, cells + 1)
        # UTide keeps 5 degrees from the equator, where its formula is singular, but not at 0.
        factor, shift, argument = harmonics.FUV(
            self.epoch + nodes, self.epoch, self._rows(), self.latitude or 5.0, [False] * 4
        )
        for k, rate in enumerate(self.frequency / self.days_per_unit):
            # Without its mean rotation a phasor changes slowly, and can be interpolated.
            slow = factor[:, k] * np.exp(2j * np.pi * (shift[:, k] + argument[:, k] - rate * nodes))
            yield np.interp(days, nodes, slow) * np.exp(2j * np.pi * rate * days)

    def columns(self, time: Floats) -> list[Floats]:
        """Two for each fitted constituent, which carries those inferred from it."""
        phasors = list(self.phasors(time))
        for (_, partner, ratio), tied in zip(
            self.inferred, phasors[len(self.names) :], strict=True
        ):
            phasors[self.names.index(partner)] += ratio * tied
        return [part for wave in phasors[: len(self.names)] for part in (wave.real, wave.imag)]

    def start(self) -> Floats:
        """V + u at the epoch, in radians."""
        return np.angle(np.concatenate(list(self.phasors(np.zeros(1)))))

    def height(self, time: Floats, amplitude: Floats, lag: Floats) -> Floats:
        total = np.zeros(len(time))
        for phasor, coefficient in zip(
            self.phasors(time), amplitude * np.exp(-1j * lag), strict=True
        ):
            total += (phasor * coefficient).real
        return total

    def _rows(self) -> list[int]:
        return list(map(constituent_table().name.tolist().index, self.labels))
