"""A long series as its means in bins of time, on which the noise of slow lines is cheap to fit."""

from functools import cached_property

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.correlated.likelihood import NoiseSamples
from schurcast.types import Booleans, Floats

BINS = 256
SLOW = 0.75  # the share of a sinusoid's power that the bins must keep, to judge it
_PROBES_PER_BIN = 32


class TimeBins:
    """Up to BINS of them. In a series of no more than `most` samples, each is its own bin."""

    def __init__(self, time: Floats, weight: Floats, most: int = BINS) -> None:
        self.sample_time = time
        self.share = weight**2
        self.is_binned = len(time) > most
        starts = np.arange(min(len(time), most))
        # The shortest bins of which no more than BINS hold a sample.
        for cells in (BINS * 1.25 ** np.arange(30 * self.is_binned)).astype(np.int64):
            edges = np.linspace(time[0], time[-1], cells, endpoint=False)
            if len(finer := np.unique(np.searchsorted(time, edges))) > BINS:
                break
            starts = finer
        self.bins = Segments(np.diff(starts, append=len(time)))
        self.mass = np.maximum(self.bins.sum(self.share), 1e-300)

    def __len__(self) -> int:
        return len(self.bins)

    @cached_property
    def samples(self) -> NoiseSamples:
        """The bins as a series. A mean's error follows from its samples' weights."""
        time = self.means(self.sample_time)
        return NoiseSamples.of(Curves(Segments([len(time)]), time, time, self.mass**-0.5))

    def means(self, rows: Floats) -> Floats:
        return self.bins.sum(rows * self.share) / self.mass if self.is_binned else rows

    def waves(self, frequency: Floats) -> Floats:
        """The means of exp(2 pi i f t), and of that times 2 t / span: (2, lines, bins)."""
        time = self.sample_time
        slope = time * (2 / (time[-1] - time[0]))
        if not self.is_binned:
            turns = np.outer(frequency, time)
            waves = np.exp(2j * np.pi * (turns - np.rint(turns)))
            return np.array([waves, waves * slope])
        # A few probes in each bin stand for all its samples; the bins suit only slow lines.
        probes, weight = self._probes
        turns = np.multiply.outer(frequency, probes)
        angle = 2 * np.pi * (turns - np.rint(turns))
        waves = weight * (np.cos(angle) + 1j * np.sin(angle))
        return np.array([waves, waves * (probes * (2 / (time[-1] - time[0])))]).sum(axis=3)

    def overlap(self, frequency: Floats) -> Floats:
        """The share of each sinusoid that survives the binning, and that red noise could mimic."""
        if not self.is_binned:
            return np.ones(len(frequency))
        probes, weight = self._probes
        turns = np.multiply.outer(frequency, probes)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        power = sum((weight * wave(angle)).sum(axis=2) ** 2 for wave in (np.cos, np.sin))
        return power @ self.mass / self.mass.sum()

    def is_slow(self, frequency: Floats) -> Booleans:
        return self.overlap(frequency) > SLOW

    @cached_property
    def _probes(self) -> tuple[Floats, Floats]:
        """Times and weights that add up to 1, (bins, probes): all samples of a small bin."""
        lengths = self.bins.lengths[:, None]
        count = min(_PROBES_PER_BIN, int(lengths.max()))
        # Even steps would alias a fast line to a slow one, so each probe is drawn from its stretch.
        shifts = np.random.default_rng(0).uniform(size=(len(lengths), count))
        spread = ((np.arange(count) + shifts) * lengths / count).astype(np.int64)
        place = np.where(lengths > count, spread, np.arange(count))
        samples = self.bins.starts[:, None] + np.minimum(place, lengths - 1)
        weight = self.share[samples] * (place < lengths) + 1e-300
        return self.sample_time[samples], (weight / weight.sum(axis=1, keepdims=True))
