"""kernels/periods.cu in plain NumPy: the fallback, and the reference for its tests.

Each function takes the fits of one series, and changes their records and arrays in place. The
kernels' comments give the equations.
"""

import numpy as np

from schurcast.backend.kalman import Term, whiten
from schurcast.spectral.folding.records import KERNEL, Visits, many_cycles
from schurcast.types import Array, Booleans, Floats, Integers

_NOTHING = -1e300  # a log evidence
_TIE = 1e-6  # of deviances


class Series:
    """One series of a batch."""

    def __init__(self, visits: Visits, number: int) -> None:
        self.row = visits.series[number]
        self.part = visits.part(number)
        samples = visits.samples[:, self.part]
        self.time, self.value, self.stated = samples[:3]
        self.offsets = samples[3 : 3 + int(self.row["offsets"])]

    def white(self, fits: Array) -> Floats:
        """(fits, samples), in units of each fit's jitter."""
        return 1 + self.stated / np.maximum(fits["jitter"], self.row["median_variance"])[:, None]

    def least_width(self, fit: Array) -> float:
        return max(KERNEL.LEAST_WIDTH, fit["frequency"] / (2 * self.row["nyquist"]))


class _Driven(Term):
    """A damped oscillator that is driven at random: see Transition in kernels/folding.cuh."""

    def transition(self, gap: Floats) -> Floats:
        speed = 2 * np.pi * self.frequency
        damping = self.rate / np.where(speed > 0, speed, np.inf)
        cosine = np.cos(speed * gap)
        sine = np.sin(speed * gap)
        across = np.hypot(1, damping) * sine
        entries = cosine + damping * sine, across, -across, cosine - damping * sine
        blocks = np.stack([np.exp(-self.rate * gap) * entry for entry in entries], axis=-1)
        return blocks.reshape(*blocks.shape[:-1], 2, 2)


def _wrapped(turns: Floats) -> Floats:
    return turns - np.rint(turns)


def _log_sum(terms: Floats, axis: int = -1) -> Floats:
    return np.logaddexp.reduce(terms, axis=axis)


def _noise(
    process: Floats, log_odds: Floats, log_time: Floats, frequency: Floats
) -> tuple[Floats, list[Term]]:
    """The white share and the terms. An exponential is an oscillator that does not turn."""
    white_share = np.where(process == KERNEL.WHITE, 1.0, 1 / (1 + np.exp(log_odds)))
    is_matern = process == KERNEL.MATERN
    rate = np.exp(-log_time)
    turning = frequency * (process == KERNEL.OSCILLATOR)
    return white_share, [
        Term("matern", (1 - white_share) * is_matern, rate),
        _Driven("oscillator", (1 - white_share) * ~is_matern, rate, turning),
    ]


def present_noise(fits: Array) -> tuple[Floats, list[Term]]:
    in_use = np.arange(len(fits)), np.maximum(fits["process"].astype(int) - 1, 0)
    numbers = fits["log_odds"][in_use], fits["log_time"][in_use], fits["frequency"]
    white_share, terms = _noise(fits["process"], *numbers)
    return white_share, terms if fits["process"].any() else []


def find_dips(series: Series, fits: Array, weighted: Floats) -> None:
    """weighted (2, samples): what each scan transformed."""
    size = KERNEL.PHASE_BINS
    width_number, first = np.divmod(np.arange(KERNEL.DIP_WIDTHS * size), size)
    bins = (2 + width_number % 2) << (width_number // 2)
    centre = (first + bins / 2) / size

    def box_fits(fit: Array, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each box's depth, and the drop in chi2."""
        place = np.minimum((fit["frequency"] * series.time % 1 * size).astype(int), size - 1)
        binned = [np.bincount(place, row, size) for row in (values, weights)]
        totals = np.cumsum(np.pad(np.tile(binned, 2), ((0, 0), (1, 0))), axis=1)
        values, weights = totals[:, first + bins] - totals[:, first]
        excess = values - weights * totals[0, size] / totals[1, size]
        weight = 1 + weights * (1 - weights / totals[1, size])
        return excess / weight, (excess**2 / weight).astype(np.float32)

    for fit, weights in zip(fits, 1 / series.white(fits), strict=True):
        values = weighted[int(fit["scan"])]
        depths, drop = box_fits(fit, values, weights)
        deepest = drop.argmax()
        depth = depths[deepest]
        width = KERNEL.START_WIDTH * bins[deepest] / size
        width = np.clip(width, series.least_width(fit), KERNEL.MOST_WIDTH)
        if fit["dips"] == 0:
            fit["dip_phase"][0] = centre[deepest]
            fit["dip_depth"][0] = depth
            fit["dip_width"][0] = width
            fit["dip_floor"][0] = KERNEL.START_FLOOR
            fit["dips"] = width < KERNEL.NARROW_DIP
        limit = KERNEL.SECOND_LIMIT * abs(depth) * weights
        depths, drop = box_fits(fit, np.clip(values, -limit, limit), weights)
        is_apart = np.abs(_wrapped(centre - centre[deepest])) > KERNEL.DIP_DISTANCE * width
        second = np.where(
            bins == bins[deepest], drop * is_apart * (depths * depth > 0), -1
        ).argmax()
        fit["dip_phase"][1] = centre[second]
        fit["dip_depth"][1] = depths[second]
        fit["dip_width"][1] = width
        fit["dip_floor"][1] = KERNEL.START_FLOOR


def _shape_columns(series: Series, fit: Array, harmonics: Floats) -> Floats:
    """(columns, samples): four for each dip, the frequency's, and each harmonic's two."""
    harmonic = np.arange(1, int(series.row["harmonics"]) + 1)
    turns = fit["frequency"] * series.time
    waves = np.exp(2j * np.pi * np.outer(harmonic, _wrapped(turns)))
    waves[1:][
        harmonic[1:] * (fit["frequency"] - KERNEL.FREQUENCY_SPREAD) > series.row["nyquist"]
    ] = 0
    coefficients = harmonics.view(complex)[: len(harmonic)].conj()
    slope = ((2j * np.pi * harmonic * coefficients) @ waves).real

    distance = _wrapped(turns - fit["dip_phase"][:, None]) / fit["dip_width"][:, None]
    ramp = 1 - fit["dip_floor"][:, None]
    height = np.clip((1 - np.abs(distance)) / ramp, 0, 1)
    steepness = (height > 0) * (height < 1) * fit["dip_depth"][:, None] / ramp
    by_centre = np.where(distance < 0, -steepness, steepness)
    slope -= (by_centre / fit["dip_width"][:, None])[: int(fit["dips"])].sum(axis=0)
    of_dips = height, by_centre, steepness * np.abs(distance), steepness * height
    return np.vstack(
        [
            np.stack(of_dips, axis=1).reshape(KERNEL.DIP_COLUMNS, -1),
            slope * series.time,
            np.stack([waves.real, waves.imag], axis=1).reshape(2 * len(harmonic), -1),
        ]
    )


def _spreads(series: Series, fit: Array, shapes: Array, amplitudes: int) -> Floats:
    """(shapes, amplitudes, columns): the priors' standard deviations over the noise's scale."""
    priors = len(shapes), amplitudes
    offsets = np.full((*priors, len(series.offsets)), KERNEL.OFFSET_SPREAD)
    if fit["frequency"] == 0:
        return offsets
    depth = KERNEL.DEPTH_SPREAD * abs(fit["dip_depth"][0])
    of_dip = [depth, KERNEL.CENTRE_SPREAD, KERNEL.WIDTH_SPREAD, KERNEL.FLOOR_SPREAD]
    has_column = shapes["dips"][:, None, None] >= np.repeat([1, 2, 0], [4, 4, 1])
    nonlinear = has_column * np.array([*of_dip, *of_dip, KERNEL.FREQUENCY_SPREAD])
    amplitude = fit["amplitude"] * KERNEL.AMPLITUDE_STEP ** (
        np.arange(amplitudes) - amplitudes // 2
    )
    spread = shapes["spread"][:, None, : int(series.row["harmonics"])].repeat(2, axis=2)
    parts = np.broadcast_to(nonlinear, (*priors, nonlinear.shape[2])), amplitude[:, None] * spread
    return np.concatenate([offsets, np.concatenate(parts, axis=2) / fit["scale"]], axis=2)


def _template_gain(
    shapes: Array, first: int, inverse: Floats, solved: Floats, chi2: Floats, dof: int
) -> Floats:
    """(templates, amplitudes). inverse: M^-1; solved: M^-1 D X'y; first: the harmonics' column."""
    locked = slice(first, first + 2 * KERNEL.LOCKED_HARMONICS)
    harmonic = np.arange(1, KERNEL.LOCKED_HARMONICS + 1)
    phase = np.arange(KERNEL.TEMPLATE_PHASES) / KERNEL.TEMPLATE_PHASES
    mean = (shapes["locked"] @ [1, 1j]) / shapes["spread"][:, : len(harmonic)]
    # (templates, 1, phases, columns)
    g = (mean[:, None, None] * np.exp(2j * np.pi * np.outer(phase, harmonic))).view(float)
    stretch = 1 + np.maximum((g * (g - g @ inverse[..., locked, locked])).sum(axis=3), 0)
    overlap = (g @ solved[..., locked, None])[..., 0]
    left = np.maximum(1 - overlap**2 / (stretch * chi2[..., None]), KERNEL.LEAST_MISFIT)
    return _log_sum(-(np.log(stretch) + dof * np.log(left)) / 2) - np.log(len(phase))


def _most_width(fit: Array) -> Floats:
    return KERNEL.MOST_WIDTH * (1 + (fit["dip_width"] > KERNEL.MOST_WIDTH))


def _log_dip_prior(series: Series, fit: Array, shapes: Array) -> Floats:
    place = np.sqrt(2 * np.pi) * KERNEL.CENTRE_SPREAD * fit["dip_width"][0]
    apart = abs(_wrapped(fit["dip_phase"][1] - fit["dip_phase"][0] - 0.5))
    second = KERNEL.OPPOSITE_SHARE * (apart < fit["dip_width"][0] / 2)
    second += (1 - KERNEL.OPPOSITE_SHARE) * place
    by_count = np.log([1, place / KERNEL.DIP_FORMS, place / KERNEL.DIP_FORMS * second])
    floor = fit["dip_floor"][0]
    is_possible = (shapes["least_floor"] <= floor) & (floor < shapes["most_floor"])
    is_possible &= series.least_width(fit) <= _most_width(fit)[0]
    return np.where(
        is_possible | (shapes["dips"] == 0), by_count[shapes["dips"].astype(int)], _NOTHING
    )


def fit_shapes(
    series: Series,
    fits: Array,
    harmonics: Floats,
    inflation: Floats,
    shapes: Array,
    pilots: int,
    amplitudes: int,
) -> tuple[Floats, Floats]:
    """Returns the log evidence, (fits, shapes), and the residual, (fits, samples)."""
    has_shape = fits["frequency"][0] > 0
    columns = np.array(
        [
            [
                *series.offsets,
                *(_shape_columns(series, fit, order) if has_shape else ()),
                series.value,
            ]
            for fit, order in zip(fits, harmonics, strict=True)
        ]
    )
    white_share, terms = present_noise(fits)
    white = white_share[:, None] * series.white(fits) * inflation
    whitened, variance = whiten(series.time, white, terms, columns)
    grams = whitened @ whitened.mT
    grams *= 1 + KERNEL.LEAST_MISFIT * np.eye(grams.shape[1])
    first = len(series.offsets)  # the dips' first column
    frequency = first + KERNEL.DIP_COLUMNS
    dof = len(series.time) - first
    is_template = shapes["locked"][:, 0, 0] != 0
    evidence = np.empty((len(fits), len(shapes)))
    residual = np.empty(inflation.shape)
    for k, (fit, gram) in enumerate(zip(fits, grams, strict=True)):
        spread = _spreads(series, fit, shapes, amplitudes)
        matrix = np.eye(len(gram) - 1) + spread[..., None] * gram[:-1, :-1] * spread[..., None, :]
        factor = np.linalg.cholesky(matrix)
        inverse_factor = np.linalg.inv(factor)
        reduced = inverse_factor @ (spread * gram[-1, :-1])[..., None]
        solved = (inverse_factor.mT @ reduced)[..., 0]
        inverse = inverse_factor.mT @ inverse_factor
        chi2 = gram[-1, -1] - (reduced**2).sum(axis=(2, 3))
        chi2 = np.maximum(chi2, KERNEL.LEAST_MISFIT * gram[-1, -1] + 1e-300)
        by_prior = fit["log_tails"] - (np.log(variance[k]).sum() + dof * np.log(chi2)) / 2
        by_prior -= np.log(factor.diagonal(axis1=2, axis2=3)).sum(axis=2)
        if has_shape:
            by_prior += _log_dip_prior(series, fit, shapes)[:, None]
            by_prior[is_template] += _template_gain(
                shapes[is_template],
                first=frequency + 1,
                inverse=inverse[is_template],
                solved=solved[is_template],
                chi2=chi2[is_template],
                dof=dof,
            )

        best = np.unravel_index(by_prior[:pilots].argmax(), by_prior.shape)
        fit["log_best"] = max(fit["log_best"], by_prior[best])
        evidence[k] = _log_sum(by_prior) - np.log(amplitudes)
        evidence[k] += min(
            fit["log_best"] - by_prior[best], KERNEL.MOST_SWING if has_shape else np.inf
        )
        many = many_cycles(fit["frequency"])
        log_share = np.log(shapes["share"] @ [1 - many, many] + 1e-300)
        fit["log_single"], fit["log_double"] = _log_sum(evidence[k] + log_share.T)

        coefficients = spread * solved
        residual[k] = series.value - coefficients[best] @ columns[k, :-1]
        fit["scale"] = np.sqrt(chi2[best] / dof)
        of_residual = max(chi2[best] - solved[best] @ solved[best], chi2[best] / dof)
        fit["overfit"] = chi2[best] / of_residual * len(series.time) / dof
        if has_shape:
            entry = inverse[best][frequency, frequency]
            fit["frequency_err"] = fit["scale"] * spread[best][frequency] * np.sqrt(entry)
            dipped = np.where(shapes["dips"][:pilots, None] > 0, by_prior[:pilots], -np.inf)
            with_dips = np.unravel_index(dipped.argmax(), by_prior.shape)
            _move_dips(
                series, fit, coefficients[with_dips][first:], int(shapes["dips"][with_dips[0]])
            )
            fit["dips"] = shapes["dips"][best[0]]
            _move_shape(series, fit, coefficients[best][frequency:], harmonics[k])
    return evidence, residual


def _damped(step: Floats, spread: float) -> Floats:
    return np.clip(step, -KERNEL.LONGEST_STEP * spread, KERNEL.LONGEST_STEP * spread)


def _move_dips(series: Series, fit: Array, step: Floats, dips: int) -> None:
    depth, centre, stretch, flatten = step[: dips * KERNEL.PER_DIP].reshape(dips, -1).T
    width = fit["dip_width"][:dips]
    fit["dip_depth"][:dips] = depth
    fit["dip_phase"][:dips] += width * _damped(centre, KERNEL.CENTRE_SPREAD)
    most = _most_width(fit)[:dips]
    width *= np.exp(_damped(stretch, KERNEL.WIDTH_SPREAD))
    np.clip(width, series.least_width(fit), most, out=width)
    floor = fit["dip_floor"][:dips] + _damped(flatten, KERNEL.FLOOR_SPREAD)
    fit["dip_floor"][:dips] = np.clip(floor, 0, KERNEL.MOST_FLOOR)


def _move_shape(series: Series, fit: Array, coefficients: Floats, harmonics: Floats) -> None:
    frequency = fit["frequency"] + _damped(coefficients[0], KERNEL.FREQUENCY_SPREAD)
    fit["frequency"] = np.clip(frequency, series.row["fmin"], series.row["fmax"])
    harmonics[: len(coefficients) - 1] = coefficients[1:]
    power = harmonics @ harmonics + KERNEL.LEAST_AMPLITUDE**2 * 2 * fit["jitter"] / len(series.time)
    power += 2 * (fit["dip_width"] * fit["dip_depth"] ** 2)[: int(fit["dips"])].sum()
    fit["amplitude"] = np.sqrt(power)


def fit_residuals(
    series: Series,
    fits: Array,
    inflation: Floats,
    residual: Floats,
    reach: float,
    rounds: int,
    price: float,
) -> None:
    fits["jitter"] = fits["scale"] ** 2 * present_noise(fits)[0]
    white = series.white(fits) * inflation

    def deviance(white_share: Floats, terms: list[Term]) -> Floats:
        """(fits, processes, trials)"""
        scaled = white_share[..., None] * white[:, None, None]
        whitened, variance = whiten(series.time, scaled, terms, residual[:, None, None, None])
        chi2 = (whitened**2).sum(axis=(3, 4)) + 1e-300
        return np.log(variance).sum(axis=3) + len(series.time) * np.log(chi2)

    process = np.arange(1, KERNEL.PROCESSES + 1)[:, None]
    frequency = fits["frequency"][:, None, None]
    cycle = KERNEL.LEAST_COHERENCE / np.where(frequency > 0, frequency, np.inf)
    low = np.log(np.maximum(series.row["short_gap"] / 2, cycle * (process == KERNEL.OSCILLATOR)))
    high = np.log(KERNEL.LONGEST_TIME)
    odds_range = KERNEL.LEAST_LOG_ODDS, KERNEL.MOST_LOG_ODDS
    across = np.tile([0, 1, -1], 3)
    down = np.repeat([0, 1, -1], 3)
    # "No period" has no frequency to oscillate at.
    kinds = KERNEL.PROCESSES if frequency.all() else KERNEL.OSCILLATOR - 1
    of_white = deviance(np.ones((1, 1, 1)), [])[:, 0] - 2 * price
    for step in reach / 2 ** np.arange(rounds):
        moved = fits["log_odds"][..., None] + across * step * np.ptp(odds_range)
        log_odds = np.clip(moved, *odds_range)
        log_time = np.clip(fits["log_time"][..., None] + down * step * (high - low), low, high)
        trials = deviance(*_noise(process, log_odds, log_time, frequency))[:, :kinds]
        best = _first_of_least(trials)[..., None]
        fits["log_odds"][:, :kinds] = np.take_along_axis(log_odds[:, :kinds], best, 2)[..., 0]
        fits["log_time"][:, :kinds] = np.take_along_axis(log_time[:, :kinds], best, 2)[..., 0]
        fits["process"] = _first_of_least(np.hstack([of_white, trials.min(axis=2)]))
    _weigh_outliers(series, fits, inflation, residual)


def _first_of_least(values: Floats) -> Integers:
    is_least: Booleans = values <= values.min(axis=-1, keepdims=True) + _TIE
    return is_least.argmax(axis=-1)


def _weigh_outliers(series: Series, fits: Array, inflation: Floats, residual: Floats) -> None:
    white_share, terms = present_noise(fits)
    white = white_share[:, None] * series.white(fits)

    def predicted(way: int) -> tuple[Floats, Floats]:
        """The process at each sample, and its variance, from the samples on one side."""
        white_variance = (white * inflation)[:, ::way]
        whitened, variance = whiten(
            way * series.time[::way], white_variance, terms, residual[:, None, ::way]
        )
        mean = residual - (whitened[:, 0] * np.sqrt(variance))[:, ::way]
        return mean, np.maximum(variance - white_variance, 0)[:, ::way] + KERNEL.LEAST_MISFIT

    (ahead, ahead_variance), (behind, behind_variance) = predicted(1), predicted(-1)
    squares = (residual - ahead) ** 2 / (ahead_variance + white)
    variance = np.full((len(fits), 1), 1e300)
    for _ in range(KERNEL.SCALE_ROUNDS):
        kept = np.where(squares > KERNEL.OUTLIER**2 * variance, 2 * KERNEL.TAIL * variance, squares)
        variance = np.maximum(fits["overfit"] * kept.mean(axis=1), KERNEL.LEAST_MISFIT)[:, None]

    prior_variance = 1 - white_share[:, None] + KERNEL.LEAST_MISFIT
    both_variance = 1 / (1 / ahead_variance + 1 / behind_variance - 1 / prior_variance)
    miss = residual - both_variance * (ahead / ahead_variance + behind / behind_variance)
    squares = miss**2 / (both_variance + white) / variance
    is_outlier = squares > KERNEL.OUTLIER**2
    widening = np.where(is_outlier, squares / (2 * KERNEL.TAIL), 1.0)
    beyond = np.maximum(squares / KERNEL.OUTLIER**2, 1)
    log_tails = np.log(widening) / 2 + KERNEL.TAIL * (1 - np.log(beyond)) - KERNEL.OUTLIER**2 / 2
    fits["log_tails"] = (log_tails * is_outlier).sum(axis=1)
    fits["scale"] = np.sqrt(variance[:, 0])
    inflation[:] = 1 + (widening - 1) * (1 + both_variance / white)
    weight = 1 / (both_variance + white)
    to_data_units = (white_share[:, None] / white).sum(axis=1) / weight.sum(axis=1)
    residual[:] = miss * weight / np.sqrt(beyond) * to_data_units[:, None]
