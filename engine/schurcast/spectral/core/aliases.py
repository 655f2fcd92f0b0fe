"""How the peaks of a spectrum are related: as aliases, sidelobes or harmonics of each other."""

import numpy as np

from schurcast.data.units import frequency_unit
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Booleans, Floats, Integers, Objects

NONE, HARMONIC, SUBHARMONIC, SIDELOBE, ALIAS, TREND_ALIAS, UNRESOLVED = range(7)
RELATION = np.dtype([("kind", np.int8), ("other", np.int8), ("lag", np.float32), ("at_edge", bool)])

STRONG_WINDOW = 0.3  # |W| at which one frequency raises a peak at another
_PARENTS = 10  # only this many of the best peaks are tried as the source of another
_MAX_HARMONIC = 8
_SIDELOBE_REACH = 5  # in 1 / span


def harmonic_order(frequency: Floats, base: Floats, span: Floats | float) -> Integers:
    """m where frequency is m times the base, for m from 2 on, and otherwise 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.rint(frequency / base)
        is_close = np.abs(frequency - order * base) * span < np.minimum(0.25, 0.1 * base * span)
    return np.where(is_close & (order >= 2) & (order <= _MAX_HARMONIC), order, 0).astype(np.int64)


def relate_peaks(projection: Projection, frequency: Floats, power: Floats, nterms: int) -> Array:
    """Each peak's RELATION to the better peak that explains it best: (series, top)."""
    segments, span = projection.curves.segments, projection.curves.span
    shares = (projection.rows[0] ** 2).astype(np.float32)
    strong = np.maximum(STRONG_WINDOW, 3 * np.sqrt(segments.sum(shares**2)))
    relation = np.zeros(frequency.shape, RELATION)
    parents: list[Array] = []
    for rank, own in enumerate(np.nan_to_num(frequency).T):
        turns = projection.curves.time * segments.expand(own)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        wave = np.empty(len(angle), np.complex64)
        wave.real, wave.imag = np.cos(angle), np.sin(angle)
        best, leak = relation[:, rank], np.zeros(len(own))

        def offer(
            applies: Booleans,
            size: Floats,
            *fields: object,
            best: Array = best,
            leak: Floats = leak,
        ) -> None:
            wins = applies & (size > leak)
            leak[wins] = size[wins]
            for name, value in zip(("kind", "other", "lag"), fields, strict=True):
                best[name] = np.where(wins, value, best[name])  # type: ignore[call-overload]

        window = np.abs(segments.sum(shares * wave))
        offer(
            (window > np.maximum(strong, 0.5)) & (own * span > 3),
            1e-9 * window,
            TREND_ALIAS,
            0,
            own,
        )
        for other, parent in enumerate(parents):
            base, height = frequency[:, other], power[:, other]
            for lag, product in ((own - base, parent.conj() * wave), (own + base, parent * wave)):
                window, distance = np.abs(segments.sum(product)), np.abs(lag) * span
                is_near, size = distance < _SIDELOBE_REACH, window**2 * height
                applies = (is_near | (window > strong)) & (6 * size > power[:, rank])
                kind = np.where(is_near, np.where(distance < 1, UNRESOLVED, SIDELOBE), ALIAS)
                offer(applies, size, kind, other, np.abs(lag))
            offer(harmonic_order(own, base, span) > 0, 0.5 * height, HARMONIC, other, 0.0)
            offer(
                harmonic_order(base, own, span) > 0,
                (0.2 if nterms == 1 else 1) * height,
                SUBHARMONIC,
                other,
                0.0,
            )
        parents += [shares * wave] * (rank < _PARENTS)
    relation[np.isnan(frequency)] = 0
    return relation


def per_time(frequency: float, unit: str | None) -> str:
    """Such as "1 per day"."""
    return (
        f"{frequency:.3g} {frequency_unit(unit).removeprefix('cycles ').removesuffix(' of time')}"
    )


def relation_notes(relation: Array, unit: str | None) -> Objects:
    """In words, with peaks counted from 1."""
    texts = {
        HARMONIC: "harmonic of {other}",
        SUBHARMONIC: "subharmonic of {other}",
        SIDELOBE: "sidelobe of {other}",
        UNRESOLVED: "unresolved from {other}",
        ALIAS: "alias of {other} ({lag})",
        TREND_ALIAS: "alias of a slow change ({lag})",
    }
    notes = np.where(relation["at_edge"], "at the edge", "").astype(object)
    related = relation["kind"] != NONE
    notes[related] = [
        texts[kind].format(other=other + 1, lag=per_time(lag, unit)) + "; at the edge" * at_edge
        for kind, other, lag, at_edge in relation[related].tolist()
    ]
    return notes
