"""How the peaks of a spectrum are related: as aliases, sidelobes or harmonics of each other.

kernels/relations.cuh is the compiled form of `relate_peaks`.
"""

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.data.units import frequency_unit
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Booleans, Floats, Integers, Objects

NONE, HARMONIC, SUBHARMONIC, SIDELOBE, ALIAS, TREND_ALIAS, UNRESOLVED = range(7)
# As Record in kernels/assessment.cu.
RELATION = np.dtype(
    [
        ("lag", np.float32),  # the distance from the better peak, or from its mirror image
        ("kind", np.int8),
        ("other", np.int8),  # the better peak's rank
        ("at_edge", bool),
        ("is_trend", bool),
    ]
)
STRONG_WINDOW: float = RULES.STRONG_WINDOW
# An alias's loss in deviance, up to which it is a rival of its peak.
AS_GOOD = 6.0  # odds of 20 to 1
NEARLY_AS_GOOD = 20.0  # a guess, which leaves room for noise that is not quite as modelled

_LAG_DIGITS = 3
_TEXTS = {
    NONE: "",
    HARMONIC: "harmonic of {other}",
    SUBHARMONIC: "subharmonic of {other}",
    SIDELOBE: "sidelobe of {other}",
    UNRESOLVED: "unresolved from {other}",
    ALIAS: "alias of {other} ({lag})",
    TREND_ALIAS: "alias of a slow change ({lag})",
}


def harmonic_order(frequency: Floats, base: Floats, span: Floats | float) -> Integers:
    """m where frequency is m times the base, for m from 2 on, and otherwise 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.rint(frequency / base)
        reach = np.minimum(RULES.HARMONIC_REACH, RULES.HARMONIC_SHARE * base * span)
        is_close = np.abs(frequency - order * base) * span < reach
    is_harmonic = is_close & (order >= 2) & (order <= RULES.MAX_HARMONIC)
    return np.where(is_harmonic, order, 0).astype(np.int64)


def relate_peaks(projection: Projection, frequency: Floats, power: Floats, nterms: int) -> Array:
    """Each peak's RELATION to the better peak that leaks the most power into it: (series, top)."""
    segments = projection.curves.segments
    span = projection.curves.span
    shares = projection.rows[0] ** 2
    strong = np.maximum(STRONG_WINDOW, RULES.WINDOW_CHANCE * np.sqrt(segments.sum(shares**2)))
    relation = np.zeros(frequency.shape, RELATION)
    most_leak = np.zeros(frequency.shape)

    def offer(rank: int, applies: Booleans, leak: Floats, **fields: Array | float) -> None:
        wins = applies & (leak > most_leak[:, rank])
        most_leak[wins, rank] = leak[wins]
        for name, value in fields.items():
            relation[name][:, rank] = np.where(wins, value, relation[name][:, rank])

    parents: list[Array] = []
    for rank, peak in enumerate(np.nan_to_num(frequency).T):
        turns = projection.curves.time * segments.expand(peak)
        wave = np.exp(2j * np.pi * (turns - np.rint(turns)))
        # A slow change is a line at zero. Any peak is a better explanation, so it leaks the least.
        window = np.abs(segments.sum(shares * wave))
        applies = window > np.maximum(strong, RULES.TREND_WINDOW)
        applies &= peak * span > RULES.TREND_CYCLES
        offer(rank, applies, 1e-9 * window, kind=TREND_ALIAS, other=0, lag=peak)
        for other, parent in enumerate(parents):
            base = frequency[:, other]
            height = power[:, other]
            # A line leaks by the window at its distance, and at that of its mirror image.
            for lag, product in ((peak - base, parent.conj() * wave), (peak + base, parent * wave)):
                window = np.abs(segments.sum(product))
                leak = window**2 * height
                distance = np.abs(lag) * span
                is_near = distance < RULES.SIDELOBE_REACH
                applies = (is_near | (window > strong)) & (
                    RULES.LEAK_FACTOR * leak > power[:, rank]
                )
                kind = np.where(is_near, np.where(distance < 1, UNRESOLVED, SIDELOBE), ALIAS)
                offer(rank, applies, leak, kind=kind, other=other, lag=np.abs(lag))
            leak = RULES.HARMONIC_LEAK * height
            offer(
                rank, harmonic_order(peak, base, span) > 0, leak, kind=HARMONIC, other=other, lag=0
            )
            leak = (RULES.SUBHARMONIC_LEAK if nterms == 1 else 1) * height
            applies = harmonic_order(base, peak, span) > 0
            offer(rank, applies, leak, kind=SUBHARMONIC, other=other, lag=0)
        if rank < RULES.PARENTS:
            parents.append(shares * wave)
    relation[np.isnan(frequency)] = 0
    return relation


def per_time(frequency: float, unit: str | None) -> str:
    """Such as "1 per day"."""
    per_unit = frequency_unit(unit).removeprefix("cycles ").removesuffix(" of time")
    return f"{frequency:.{_LAG_DIGITS}g} {per_unit}"


def relation_note(relation: tuple[float, int, int, bool, bool], unit: str | None) -> str:
    """One RELATION in words, with peaks counted from 1."""
    lag, kind, other, at_edge, is_trend = relation
    related = _TEXTS[kind] and _TEXTS[kind].format(other=other + 1, lag=per_time(lag, unit))
    parts = related, "at the edge" * at_edge, "less than one cycle" * is_trend
    return "; ".join(filter(None, parts))


def relation_notes(relation: Array, unit: str | None) -> Objects:
    """Each distinct one is worded once, since a survey's peaks share a few dozen."""
    rounded = relation.copy()
    lag = relation["lag"].astype(float)
    last_digit = 10 ** (np.floor(np.log10(lag + (lag == 0))) - _LAG_DIGITS + 1)
    rounded["lag"] = np.rint(lag / last_digit) * last_digit
    distinct, places = np.unique(rounded.view(np.int64), return_inverse=True)
    notes = [relation_note(fields, unit) for fields in distinct.view(RELATION).tolist()]
    return np.array(notes, dtype=object)[places.reshape(relation.shape)]
