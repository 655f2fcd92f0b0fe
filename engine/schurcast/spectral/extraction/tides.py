"""Chooses the tidal constituents that a record resolves, and reports them as lines."""

import re
from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.checks import real_number
from schurcast.errors import InputError
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.constituents import Constituents, constituent_table
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.types import Floats

_PARTNERS = {"P1": "K1", "K2": "S2", "N2": "M2", "Q1": "O1"}
_MAIN = ("M2", "S2", "K1", "O1")
_LEAST_NEW = 0.2  # the share of a constituent's power that the stronger ones must leave over
_SAMPLES_PER_CONSTITUENT = 4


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
    data, table = setup.data, constituent_table()
    if setup.regressors.constituents is not None:
        raise InputError("The earlier fit in given= holds the tides already; drop known=.")
    anchored = Constituents(float(tides.latitude), ()).on(data.axis)
    days = data.span * anchored.days_per_unit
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
        setup.note("The times have no zone, and are taken as UTC for the Greenwich phases.")
    if lost := [name for name in candidates if name not in names]:
        setup.note(f"The gaps or the sampling hide these constituents: {', '.join(lost)}.")
    if lost := [name for name in _MAIN if name not in names]:
        setup.note(
            f"The record cannot resolve {', '.join(lost)}, so the other constituents absorb that "
            "tide and predictions will be poor. Give 15 days or more of hourly samples.",
            warns=True,
        )
    chosen = replace(anchored, names=names, inferred=inferred)
    return replace(setup, regressors=replace(setup.regressors, constituents=chosen))


def _separable(setup: Setup, candidates: Constituents) -> tuple[str, ...]:
    """In turn, those whose Schur complement against the model so far is well conditioned."""
    basis = setup.project().rows[:-1]
    columns = np.array(candidates.columns(setup.data.time)) * basis[0]
    overlap, gram = columns @ basis.T, columns @ columns.T
    power = np.diag(gram).reshape(-1, 2).mean(axis=1)
    gram -= overlap @ overlap.T
    kept = []
    for k, name in enumerate(candidates.names):
        pair = slice(2 * k, 2 * k + 2)
        if np.linalg.eigvalsh(gram[pair, pair])[0] > _LEAST_NEW * power[k]:
            gram -= gram[:, pair] @ np.linalg.solve(gram[pair, pair], gram[pair])
            kept.append(name)
    return tuple(kept[: (basis.shape[1] - len(basis)) // _SAMPLES_PER_CONSTITUENT])


def with_constituents_as_lines(fit: Fit, setup: Setup, search: GreedySearch) -> Fit:
    """Moves them from the linear part of the fit to the head of its lines."""
    regressors, tides = setup.regressors, setup.regressors.constituents
    assert tides is not None
    count, shares, frequency = len(tides.names), tides.shares, tides.frequency
    own = 1 + regressors.degree + 2 * len(regressors.frequencies) + np.arange(2 * count)
    coefficients = fit._linear[own].reshape(count, 2) @ [1, 1j]

    projection = search.projection
    design = np.array([np.ones(len(setup.data.time)), *setup.columns()]) * projection.rows[0]
    design /= (norm := np.linalg.norm(design, axis=1) + 1e-300)[:, None]
    covariance = np.linalg.pinv(design @ design.T, hermitian=True) / np.outer(norm, norm)
    blocks = covariance[own.reshape(count, 2, 1), own.reshape(count, 1, 2)]
    noise = projection.scale[0] * np.sqrt(_noise_levels(search, frequency[:count]))

    def error(angle: Floats) -> Floats:
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        return shares @ (noise * np.sqrt(np.einsum("ki,kij,kj->k", direction, blocks, direction)))

    amplitude, lag = np.abs(shares @ coefficients), np.angle(shares @ coefficients)
    across = error(lag[:count] + np.pi / 2)
    lines = {
        "frequency": frequency,
        "frequency_err": np.zeros(len(frequency)),
        "amplitude": amplitude,
        "amplitude_err": error(lag[:count]),
        "phase": np.angle(np.exp(1j * (tides.start() - lag))),
        "phase_err": np.minimum(across / np.maximum(amplitude, 1e-150), np.pi),
        "snr": amplitude / np.maximum(np.sqrt(np.pi) * (shares @ noise), 1e-150),
        "alias": nyquist_alias(frequency, setup.cadence.rate),
    }
    joined = {name: np.append(values, getattr(fit, name)) for name, values in lines.items()}
    inferred = [f"inferred from {partner}" for _, partner, _ in tides.inferred]
    # The notes count lines from 1, and those now come later.
    notes = [
        re.sub(r"(?<=of |om )\d+(?=$|;|,| \()", lambda match: str(int(match[0]) + len(lag)), note)
        for note in fit.note
    ]
    return replace(
        fit,
        **joined,  # type: ignore[arg-type]
        _labels=(*tides.labels, *(fit._labels or (f"f{k + 1}" for k in range(len(fit))))),
        _line_notes=(*[""] * count, *inferred, *notes),
        _constituents=tides,
        _regressors=replace(regressors, constituents=None),
        _linear=np.delete(fit._linear, own),
    )


def _noise_levels(search: GreedySearch, frequency: Floats) -> Floats:
    """The variance of the white noise that has the residual's power around each frequency."""
    design, fit = search.design, search.fit
    # Where the model has columns the residual has no power, so each probe counts by what is left.
    offsets = np.arange(1, 17) / design.span
    probes = np.abs(frequency[:, None] + np.hstack([offsets, -offsets]))
    rows = design.backend.xp.concatenate([fit.residual[None], design.basis[:1]])
    power, mean = np.abs(design.sums(rows, probes.ravel(), 1)[0]) ** 2
    lines = np.append(frequency, fit.frequency)
    taken = mean + (np.sinc((probes.reshape(-1, 1) - lines) * design.span) ** 2).sum(axis=1)
    left = np.maximum(1 - taken, 0.02).reshape(probes.shape)
    return power.reshape(probes.shape).sum(axis=1) / left.sum(axis=1)
