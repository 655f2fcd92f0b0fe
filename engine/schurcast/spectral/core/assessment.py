"""What can be said of each maximum: its error, its false-alarm probability, its relations."""

from typing import NamedTuple

import numpy as np

from schurcast.spectral.core.aliases import relate_peaks
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import Maxima
from schurcast.spectral.core.significance import effective_dof, false_alarm, variance_inflation
from schurcast.types import Array, Floats

_ESTABLISHED = 1e-3  # a false alarm below which the best peak is taken as a signal


class Assessment(NamedTuple):
    frequency_err: Floats  # (series, top), as are the next two
    false_alarm: Floats
    relation: Array
    dof: Floats  # (series,): those that the false alarms assume


def assess(
    projection: Projection, maxima: Maxima, fmin: Floats, fmax: Floats, nterms: int
) -> Assessment:
    frequency, power, curvature = maxima
    trials = (fmax - fmin) * projection.effective_span
    inflation = variance_inflation(projection)
    if (is_inflated := inflation > 1).any():
        # A signal looks like understated errors until it has been fitted.
        cautious = false_alarm(
            power[:, 0], effective_dof(projection, inflation, nterms), trials, nterms
        )
        if (has_signal := is_inflated & (cautious < _ESTABLISHED)).any():
            rest = without_peak(projection.select(has_signal), frequency[has_signal, 0], nterms)
            inflation[has_signal] = np.minimum(inflation[has_signal], variance_inflation(rest))
    dof = effective_dof(projection, inflation, nterms)
    alarm = false_alarm(power, dof[:, None], trials[:, None], nterms)

    # The chi-square rises by the noise variance at one standard error from its minimum.
    variance = (1 - power) * (inflation / np.maximum(projection.dof - 2 * nterms - 1, 1))[:, None]
    error = np.sqrt(2 * variance / np.maximum(curvature, 1e-300))
    error = np.minimum(error, np.maximum(fmax - fmin, 1 / projection.curves.span)[:, None])
    relation = relate_peaks(projection, frequency, power, nterms)
    margin = 1e-9 * fmax[:, None]
    relation["at_edge"] = (frequency <= fmin[:, None] + margin) | (
        frequency >= fmax[:, None] - margin
    )
    return Assessment(error, alarm, relation, dof)


def harmonic_columns(projection: Projection, frequency: Floats, nterms: int) -> list[Floats]:
    """The cosine and sine of each harmonic of one frequency per series."""
    turns = projection.curves.time * projection.curves.segments.expand(frequency)
    wave = np.exp(2j * np.pi * (turns - np.rint(turns)))
    harmonics = np.cumprod(np.broadcast_to(wave, (nterms, len(wave))), axis=0)
    return [part for harmonic in harmonics for part in (harmonic.real, harmonic.imag)]


def without_peak(projection: Projection, frequency: Floats, nterms: int) -> Projection:
    model = projection.rows[1:-1] / projection.rows[0]
    return project_model(
        projection.curves, [*model, *harmonic_columns(projection, frequency, nterms)]
    )
