"""Learns what find_periods knows of stars, from the training half of bench/stars.py.

`templates` and `shares` write spectral/folding/star_shapes.json; `calibration` prints the constants
of spectral/folding/probabilities.py. Each search is kept in the output folder, with every
finalist's evidence for every shape, so that only new templates need a new one.
"""

import hashlib
import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from schurcast.backend.selection import cpu_backend
from schurcast.backend.sources import source
from schurcast.data.cleaning import clean
from schurcast.data.raw_curves import RawCurves
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.folding import shapes
from schurcast.spectral.folding.probabilities import CALIBRATION, log_prior_odds, rank_periods
from schurcast.spectral.folding.records import KERNEL, many_cycles
from schurcast.spectral.folding.rounds import search
from schurcast.spectral.folding.visits import search_ranges, standardise

from .measure import CORES, Report
from .stars import SURE, catalogue, is_right

TEMPLATES = {"one minimum": 9, "two minima": 3}
CLEAR = 30  # the log Bayes factor against no period, from which a star's shape teaches a template
DRAWN = 0.97  # the least share of its amplitude that the locked harmonics must hold
LEAST_SPREAD = 0.02  # of a template's first harmonic; that of harmonic k is this over k
# Stars that each shape is given beforehand.
PSEUDO_STARS = {"single": 0.3, "double": 0.01}
# The three sets of RR Lyrae stars would otherwise be most of the sky.
WEIGHT_OF_SET = {
    "Stripe 82, five bands": 0.25,
    "Stripe 82, one band a night": 0.1,
    "Pan-STARRS1": 0.1,
}
UNKNOWN = 0.02  # the share that is left to prior="any", for kinds of star that the sets lack
HOLD = 0.15  # the weight of the shapes' frequencies, beside the winning of the true periods
STALE = 0.01  # some of the catalogues' periods are, which must not cost without bound
CAUTION = 0.02  # the share of the log loss that is given up for a higher temperature
CHOICES = {
    "temperature": (1.0, 1.2, 1.4, 1.7, 2.0, 2.4),
    "no_period": (-2, -1, 0, 1, 2, 3, 4),
    "process_price": (0, 1, 2, 3, 4, 6),
    "long_price": (0, 2, 4, 6, 9, 12),
    "faint_price": (0, 1, 2, 3, 4, 5),
}
HARMONIC = np.arange(1, KERNEL.MAX_HARMONICS + 1)
IS_LOCKED = HARMONIC <= KERNEL.LOCKED_HARMONICS


def training_stars(report):
    stars = catalogue(report.options.tiny).query("not is_blind").reset_index(drop=True)
    return stars.assign(weight=stars["set"].map(WEIGHT_OF_SET).fillna(1.0))


def searched(report, table):
    """The training stars' finalists under a table of shapes."""
    forms = [table[name].tobytes() for name in table.dtype.names if name != "share"]
    key = hashlib.sha256(b"".join(forms) + source("periods.cu").encode()).hexdigest()[:12]
    path = report.options.output / f"finalists-{key}-{len(training_stars(report))}.pickle"
    if not path.exists():
        t, y, dy, band = zip(*training_stars(report)["curve"], strict=True)
        codes = [
            np.zeros(len(times), int) if labels is None else pd.factorize(np.asarray(labels))[0]
            for times, labels in zip(t, band, strict=True)
        ]
        lengths = np.array([len(times) for times in t])
        raw = RawCurves(np.arange(len(t)), lengths, *map(np.concatenate, (t, y, dy, codes)))
        curves = clean(raw).curves
        ranges = search_ranges(curves, find_cadence(curves))
        visits = standardise(curves, ranges).visits
        found = search(cpu_backend(report.options.threads), visits, table, 3)
        more = {"series": visits.series, "span": curves.span}
        path.write_bytes(pickle.dumps(SimpleNamespace(**found._asdict(), **more)))
    return pickle.loads(path.read_bytes())


def true_finalists(found, stars, multiple):
    """For each star, its best finalist of which the true period is this multiple, or -1."""
    owner = found.fits["series"].astype(int)
    period = multiple * found.span[owner] / found.fits["frequency"]
    best = np.full(len(stars), -1)
    order = np.argsort(found.fits["log_best"])
    order = order[is_right(period, stars.iloc[owner])[order]]
    best[owner[order]] = order
    return best


def templates(report):
    """Of the clearest stars' harmonics, apart for shapes with one minimum and with two."""
    stars = training_stars(report)
    found = searched(report, shapes.shapes_of("any"))
    is_used = (stars["set"] != "Stripe 82, one band a night").to_numpy()

    def clear_shapes(multiple):
        seen = true_finalists(found, stars, multiple)
        fits = found.fits[seen]
        phase = np.tile(np.arange(256) / 256, (len(stars), 1))
        values = shapes.shape_values(fits, found.harmonics[seen], phase)
        harmonics = np.fft.rfft(values)[:, HARMONIC].conj()
        harmonics /= np.linalg.norm(harmonics, axis=1, keepdims=True)
        is_clear = is_used & (seen >= 0) & (fits["log_best"] - found.no_period["log_best"] > CLEAR)
        return harmonics, is_clear & (np.linalg.norm(harmonics[:, IS_LOCKED], axis=1) > DRAWN)

    (whole, is_clear), (half, is_clear_half) = map(clear_shapes, (1, 2))
    has_two_minima = is_clear & (np.abs(whole[:, 1]) > np.abs(whole[:, 0]))
    # A contact binary also teaches the shape of half of its period, which is how it may be seen.
    seen = np.where(has_two_minima[:, None], half, whole)
    is_seen = np.where(has_two_minima, is_clear_half, is_clear)
    weight = np.sqrt(stars["weight"].to_numpy())
    learned = [
        *gaussian_mixture(seen[is_seen], weight[is_seen], TEMPLATES["one minimum"]),
        *gaussian_mixture(whole[has_two_minima], weight[has_two_minima], TEMPLATES["two minima"]),
    ]
    count = len(shapes.PLAIN_SHAPES) + len(learned)
    write(learned, np.tile([[0.95], [0.05]], (count, 1, 2)) / count)
    report.say(
        f"Learned from {is_seen.sum()} stars, of which {has_two_minima.sum()} have two minima."
    )


def gaussian_mixture(harmonics, weight, size):
    """By EM, with each star at its best phase and sign for each template. The best of 8 starts."""
    # (stars, phases and signs, harmonics)
    turns = np.exp(2j * np.pi * np.outer(np.arange(128) / 128, HARMONIC))
    turned = harmonics[:, None] * np.vstack([turns, -turns])
    best_likelihood = -np.inf
    for seed in range(8):
        mean = harmonics[np.random.default_rng(seed).choice(len(harmonics), size, False)]
        mean = mean * IS_LOCKED
        spread = np.tile(0.15 / HARMONIC, (size, 1))
        share = np.full(size, 1 / size)
        for _ in range(40):
            overlap = (turned @ (mean.conj() / spread**2).T).real
            aligned = np.take_along_axis(turned, overlap.argmax(axis=1)[..., None], 1)
            misses = np.abs(aligned - mean) ** 2
            terms = np.log(share) - (misses / (2 * spread**2) + 2 * np.log(spread)).sum(axis=2)
            likelihood = logsumexp(terms, axis=1, keepdims=True)
            member = (weight[:, None] * np.exp(terms - likelihood))[..., None] + 1e-9
            count = member.sum(axis=0)
            mean = (member * aligned).sum(axis=0) / count * IS_LOCKED
            # One star of a broad spread keeps a small cluster from collapsing.
            variance = ((member * misses).sum(axis=0) / 2 + (0.1 / HARMONIC) ** 2) / (count + 1)
            spread = np.sqrt(variance + (LEAST_SPREAD / HARMONIC) ** 2)
            share = count[:, 0] / count.sum()
        if weight @ likelihood[:, 0] > best_likelihood:
            best_likelihood = weight @ likelihood[:, 0]
            best = mean, spread, share
    mean, spread, share = best
    mean *= np.exp(-1j * np.angle(mean[:, :1]) * HARMONIC)
    # The kernels try a template at a few phases only, so it must reach the nearest.
    spread = np.hypot(spread, np.abs(mean) * HARMONIC * 2 * np.pi / KERNEL.TEMPLATE_PHASES / 4)
    return [
        {"mean": mean[k, IS_LOCKED].view(float).reshape(-1, 2), "spread": spread[k]}
        for k in np.argsort(-share)
    ]


def write(learned, share):
    def line(values):
        return json.dumps(np.vectorize(lambda x: float(f"{x:.3g}"))(values).tolist())

    rows = [f'{{"mean": {line(t["mean"])},\n   "spread": {line(t["spread"])}}}' for t in learned]
    parts = [",\n  ".join(part) for part in (rows, map(line, share))]
    shapes.LEARNED.write_text(
        '{{"templates": [\n  {}\n ],\n "share": [\n  {}\n ]}}\n'.format(*parts)
    )
    shapes.shapes_of.cache_clear()


def regimes(fits):
    """(fits, 2): how far each has few cycles, and many."""
    many = many_cycles(fits["frequency"])
    return np.column_stack([1 - many, many])


def shares(report):
    """How often each shape is that of a whole period and of half of one, by EM."""
    stars = training_stars(report)
    table = shapes.shapes_of("stars")
    found = searched(report, table)
    places = np.column_stack([true_finalists(found, stars, multiple) for multiple in (1, 2)])
    # (stars, shapes, multiples, regimes). A doubled shape has half the frequency's prior density.
    evidence = np.where((places >= 0)[..., None], found.evidence[places], -np.inf).swapaxes(1, 2)
    evidence = evidence[..., None] + np.log(regimes(found.fits)[places])[:, None]
    evidence[:, :, 1] -= np.log(2)
    is_found = (places >= 0).any(axis=1)
    evidence = evidence[is_found]
    weight = stars["weight"].to_numpy()[is_found, None, None, None]

    # Only a shape with one minimum can hide a double, and two equal stars make no flat floor.
    odd = (table["spread"][:, ::2] ** 2).sum(axis=1) + table["locked"][:, 0, 0] ** 2
    even = (table["spread"][:, 1::2] ** 2).sum(axis=1) + (table["locked"][:, 1] ** 2).sum(axis=1)
    can_double = (odd > even) & (table["dips"] < 2)
    can_double &= (table["dips"] == 0) | (table["most_floor"] < 1)
    is_allowed = np.stack([np.ones(len(table)), can_double], axis=1)[..., None]
    pseudo = is_allowed * np.array(list(PSEUDO_STARS.values()))[:, None] * np.ones(2)
    share = pseudo / pseudo.sum(axis=(0, 1))
    for _ in range(100):
        terms = evidence + np.log(share + 1e-300) + np.log(is_allowed + 1e-300)
        member = np.exp(terms - logsumexp(terms, axis=(1, 2, 3), keepdims=True))
        count = (weight * member).sum(axis=0) * is_allowed + pseudo
        share = count / count.sum(axis=(0, 1))
    share = sharpened(found, stars, count, np.broadcast_to(is_allowed > 0, count.shape))
    share *= 1 - UNKNOWN
    share[: len(shapes.PLAIN_SHAPES)] += UNKNOWN * shapes.shapes_of("any")["share"]
    write(json.loads(shapes.LEARNED.read_text())["templates"], share)
    names = [*shapes.PLAIN_SHAPES, *(f"template {k + 1}" for k in range(sum(TEMPLATES.values())))]
    header = ["Shape", "Few cycles", "Many", "Doubled, few", "Doubled, many"]
    rows = [[name, *(100 * own).round(1).ravel()] for name, own in zip(names, share, strict=True)]
    report.table("Shares, per cent", header, rows)


def sharpened(found, stars, count, is_allowed):
    """The shares under which the true periods win most clearly, held near those of `count`.

    EM sees only the true periods, and so not how readily a shape lends itself to a false one.
    """
    owner = found.fits["series"].astype(int)
    log_odds = found.evidence + log_prior_odds(found.series, found.no_period, found.fits)[:, None]
    highest = np.full(len(stars), float(CALIBRATION.no_period))
    np.maximum.at(highest, owner, log_odds.max(axis=1))
    odds = np.exp(log_odds - highest[owner, None])[..., None] * regimes(found.fits)[:, None]
    period = np.outer(found.span[owner] / found.fits["frequency"], [1, 2])
    is_true = is_right(period, stars.iloc[owner])
    # (stars, shapes, multiples, regimes): what each share gives all periods, and the true one.
    to_all, to_true = np.zeros((2, len(stars), *count.shape))
    np.add.at(to_all, owner, odds[:, :, None])
    np.add.at(to_true, owner, odds[:, :, None] * is_true[:, None, :, None])
    to_all, to_true, count = to_all[:, is_allowed], to_true[:, is_allowed], count[is_allowed]
    to_none = np.exp(CALIBRATION.no_period - highest)
    weight = np.sqrt(stars["weight"].to_numpy())

    def loss(logits):
        share = softmax(logits)
        total = to_all @ share + to_none
        given = to_true @ share + STALE * total + to_none * stars["period"].isna().to_numpy()
        slope = (weight / total) @ to_all - (weight / given) @ (to_true + STALE * to_all)
        slope = share * slope - HOLD * count
        value = weight @ np.log(total / given) - HOLD * count @ np.log(share)
        return value, slope - share * slope.sum()

    share = np.zeros(is_allowed.shape)
    share[is_allowed] = softmax(minimize(loss, np.log(count), jac=True, method="L-BFGS-B").x)
    return share / share.sum(axis=(0, 1))


def calibration(report):
    """One constant at a time, by the log loss of the probabilities."""
    stars = training_stars(report)
    table = shapes.shapes_of("stars")
    found = searched(report, table)
    prior = np.einsum("smr,fr->mfs", table["share"], regimes(found.fits))
    mixed = logsumexp(found.evidence + np.log(prior + 1e-300), axis=2)
    found.fits["log_single"], found.fits["log_double"] = mixed

    # The sources without a period count as much as all the stars with one.
    weight = np.sqrt(stars["weight"].to_numpy())
    has_period = stars["period"].notna().to_numpy()
    weight = weight / np.where(has_period, weight[has_period].sum(), weight[~has_period].sum())

    def ranked(constants):
        ranking = rank_periods(found.series, found.no_period, found.fits, 10, constants)
        return ranking, is_right(found.span[:, None] / ranking.frequency, stars)

    def loss(constants):
        ranking, hits = ranked(constants)
        given = np.nansum(hits * ranking.probability, axis=1)
        given = np.where(stars["period"].isna(), ranking.no_period, given)
        return -np.average(np.log(given + STALE), weights=weight)

    best = CALIBRATION
    for name, values in [*CHOICES.items()] * 2:
        best = min((best._replace(**{name: value}) for value in values), key=loss)
    # Other stars will keep to the model less well than these, so we lean toward doubt.
    warmer = [best._replace(temperature=value) for value in CHOICES["temperature"]]
    best = max(trial for trial in warmer if loss(trial) <= (1 + CAUTION) * loss(best))
    report.say(f"The best are {best}, with a log loss of {loss(best):.4f}.")
    ranking, hits = ranked(best)
    is_sure = ranking.probability[:, 0] > SURE
    counts = stars.assign(all=1, right=hits[:, 0], sure=is_sure, both=hits[:, 0] & is_sure)
    rows = counts.groupby("set")[["all", "right", "sure", "both"]].sum().reset_index()
    header = ["Set", "Stars", "Right", "Sure", "Sure and right"]
    report.table("The training half", header, rows.to_numpy().tolist())
    return found, ranking, counts


if __name__ == "__main__":
    report = Report(
        "period_priors",
        __doc__,
        {part.__name__: part for part in (templates, shares, calibration)},
        lambda parser: parser.add_argument("--threads", type=int, default=CORES),
    )
    if report.options.tiny:
        shapes.LEARNED = report.options.output / "tiny_shapes.json"
    report.run()
