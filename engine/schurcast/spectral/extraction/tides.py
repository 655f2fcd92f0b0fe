"""Chooses the tidal constituents that a record resolves, and reports them as lines."""

from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.checks import real_number
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.spectral.core.constituents import Constituents, constituent_table
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.extraction.fit import LineTable
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.terms import LinearFit
from schurcast.types import Floats, Integers

# Constituents that a short record cannot resolve, and the stronger ones that they follow.
_PARTNERS = {"P1": "K1", "K2": "S2", "N2": "M2", "Q1": "O1"}
_MAIN = ("M2", "S2", "K1", "O1")
_LEAST_NEW = 0.2  # the share of a constituent's power that the stronger ones must leave over
_SAMPLES_PER_CONSTITUENT = 4
_PROBES = 16  # independent frequencies on each side of a constituent, which give its noise
_LEAST_LEFT = 0.02  # of a probe's power, where the model has taken nearly all


@dataclass(frozen=True)
class Tides:
    """As `known` of `extract`: the tidal constituents that the record resolves.

    They get nodal corrections and Greenwich phases. This needs dates, and the extra `tides`.

    Args:
        latitude: Of the gauge, in degrees north.
    """

    latitude: float

    def __post_init__(self) -> None:
        real_number(self.latitude, "latitude", -90, 90)


def with_tides(setup: Setup, tides: Tides) -> Setup:
    """With the constituents among the regressors, so that further lines are scored against them."""
    data = setup.data
    table = constituent_table()
    if setup.regressors.constituents is not None:
        raise InputError(
            Note("The earlier fit in {--given=} holds the tides already; drop {--known=}.")
        )
    anchored = Constituents(float(tides.latitude), ()).on(data.axis)
    days = data.span * anchored.days_per_unit
    # Rayleigh's criterion: a whole beat with the nearest stronger constituent. Largest first.
    by_rayleigh = table[table.resolution * days >= 1]
    by_rayleigh = by_rayleigh[np.lexsort((-by_rayleigh.resolution, -by_rayleigh.equilibrium))]
    candidates = tuple(by_rayleigh.name.tolist())
    names = _separable(setup, replace(anchored, names=candidates)) if candidates else ()
    if not names:
        raise InputError(
            f"These {len(data.time)} samples over {days:.3g} days resolve no tidal constituent. "
            "Give at least 13 hours of data, and better a month."
        )
    size = dict(zip(table.name.tolist(), table.equilibrium.tolist(), strict=True))
    inferred = tuple(
        (name, partner, size[name] / size[partner])
        for name, partner in _PARTNERS.items()
        if name not in names and partner in names
    )
    if data.axis.zone is None:
        setup.note(Note("The times have no zone, and are taken as UTC for the Greenwich phases."))
    if lost := [name for name in candidates if name not in names]:
        kind = "The gaps or the sampling hide these constituents: {names}."
        setup.note(Note(kind, names=", ".join(lost)))
    if lost := [name for name in _MAIN if name not in names]:
        kind = (
            "The record cannot resolve {names}, so the other constituents absorb that tide and "
            "predictions will be poor. Give 15 days or more of hourly samples."
        )
        setup.note(Note(kind, warns=True, names=", ".join(lost)))
    chosen = replace(anchored, names=names, inferred=inferred)
    return replace(setup, regressors=replace(setup.regressors, constituents=chosen))


def _separable(setup: Setup, candidates: Constituents) -> tuple[str, ...]:
    """In turn, those whose Schur complement against the model so far is well conditioned."""
    basis = setup.project().rows[:-1]
    columns = np.array(candidates.columns(setup.data.time)) * basis[0]
    overlap = columns @ basis.T
    gram = columns @ columns.T
    power = np.diag(gram).reshape(-1, 2).mean(axis=1)
    gram -= overlap @ overlap.T
    kept = []
    for k, name in enumerate(candidates.names):
        pair = slice(2 * k, 2 * k + 2)
        if np.linalg.eigvalsh(gram[pair, pair])[0] > _LEAST_NEW * power[k]:
            gram -= gram[:, pair] @ np.linalg.solve(gram[pair, pair], gram[pair])
            kept.append(name)
    return tuple(kept[: (basis.shape[1] - len(basis)) // _SAMPLES_PER_CONSTITUENT])


def constituent_lines(
    setup: Setup, search: GreedySearch, linear: LinearFit
) -> tuple[LineTable, Integers]:
    """Them as lines, with the inferred ones last; and their places in the linear fit."""
    regressors = setup.regressors
    tides = regressors.constituents
    assert tides is not None
    count = len(tides.names)
    shares = tides.shares  # (lines, count): each line in terms of the fitted constituents
    places = 1 + regressors.degree + 2 * len(regressors.frequencies) + np.arange(2 * count)
    coefficients = shares @ (linear.coefficients[places].reshape(count, 2) @ [1, 1j])
    blocks = linear.unit_covariance[places.reshape(count, 2, 1), places.reshape(count, 1, 2)]
    level, gain = _noise_levels(search, tides.frequency[:count])
    sigma = search.weighting.scale * np.sqrt(level)

    def error(angle: Floats) -> Floats:
        """Along this direction in each constituent's plane of cosine and sine."""
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        return shares @ (sigma * np.sqrt(np.einsum("ki,kij,kj->k", direction, blocks, direction)))

    amplitude = np.abs(coefficients)
    lag = np.angle(coefficients)
    lines = LineTable(
        frequency=tides.frequency,
        frequency_err=np.zeros(len(lag)),
        amplitude=amplitude,
        amplitude_err=error(lag[:count]),
        phase=np.angle(np.exp(1j * (tides.start() - lag))),
        phase_err=np.minimum(error(lag[:count] + np.pi / 2) / np.maximum(amplitude, 1e-150), np.pi),
        snr=amplitude / np.maximum(shares @ (sigma * np.sqrt(np.pi / gain)), 1e-150),
        remarks=[""] * count + [f"inferred from {partner}" for _, partner, _ in tides.inferred],
        labels=tuple(tides.labels),
    )
    return lines, places


def _noise_levels(search: GreedySearch, frequency: Floats) -> tuple[Floats, Floats]:
    """The variance of white noise with the residual's power around each; and `power_gain` there."""
    design = search.design
    fit = search.fit
    offsets = np.arange(1, _PROBES + 1) / design.span
    probes = np.abs(frequency[:, None] + np.hstack([offsets, -offsets]))
    rows = design.backend.xp.concatenate([fit.residual[None], design.basis[:1]])
    sums = design.sums(rows, probes.ravel(), 1)[0]
    power, in_mean = np.abs(sums) ** 2 / design.power_gain(probes.ravel())
    # Where the model has columns the residual has no power, so each probe counts by what is left.
    lines = np.append(frequency, fit.frequency)
    taken = in_mean + (np.sinc((probes.reshape(-1, 1) - lines) * design.span) ** 2).sum(axis=1)
    left = np.maximum(1 - taken, _LEAST_LEFT).reshape(probes.shape)
    return power.reshape(probes.shape).sum(axis=1) / left.sum(axis=1), design.power_gain(frequency)
