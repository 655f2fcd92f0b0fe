"""How often noise passes for a line, how often a line is found, and how well its errors cover."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np

import noise_reference
import reference
import schurcast as sc

from .measure import CORES, Report

SAMPLINGS = ("even", "nightly")
KINDS = (*noise_reference.RED, *noise_reference.WHITE)
# An added line stands so many standard errors above the noise at its frequency.
SIGMAS = {30: 14, 100: 9, 1000: 9}
ONLY_IN_WHITE = "only in white noise"


def draw(kind, samples, sampling, seed):
    """Times, noise and its stated errors; then a line's frequency, amplitude and phase."""
    warnings.simplefilter("ignore", sc.SchurcastWarning)
    rng = np.random.default_rng([seed, samples, KINDS.index(kind), sampling == "even"])
    t = reference.sampling(rng, sampling, samples)
    noise, dy = noise_reference.noise(rng, kind, t)
    frequency = rng.uniform(0.1, 0.4)
    wave = np.exp(2j * np.pi * frequency * t)
    powers = [abs(wave @ noise_reference.noise(rng, kind, t)[0]) ** 2 for _ in range(30)]
    amplitude = SIGMAS[samples] * np.sqrt(2 * np.mean(powers)) / samples
    return t - (t[0] + t[-1]) / 2, noise, dy, (frequency, amplitude, rng.uniform(-np.pi, np.pi))


def extract_trial(cell):
    """Whether a line is found in noise; then whether an added one is, alone, and within errors."""
    t, noise, dy, (frequency, amplitude, phase) = draw(*cell)
    is_false = len(sc.extract(t, noise, dy, max_components=4, threads=1)) > 0
    y = noise + amplitude * np.cos(2 * np.pi * frequency * t + phase)
    fit = sc.extract(t, y, dy, threads=1)
    hits = np.flatnonzero(np.abs(fit.frequency - frequency) * np.ptp(t) < 0.5)
    if len(hits) == 0:
        return is_false, False, len(fit) > 0, np.nan
    k = hits[0]
    turn = np.angle(np.exp(1j * (fit.phase[k] - phase)))
    misses = np.abs([fit.frequency[k] - frequency, fit.amplitude[k] - amplitude, turn])
    errors = [fit.frequency_err[k], fit.amplitude_err[k], fit.phase_err[k]]
    return is_false, True, len(fit) > 1, np.mean(misses < errors)


def best_peaks(t, y, dy, noise):
    """Of `scan` and of `search`: the frequency, the false alarm and the note."""
    scan = sc.scan(t, y, dy, noise=noise, threads=1).peaks(1)
    search = sc.search([(t, y, dy)], top=1, noise=noise, threads=1)
    return [
        (peaks.frequency.flat[0], peaks.false_alarm.flat[0], peaks.note.flat[0])
        for peaks in (scan, search)
    ]


def scan_trial(cell):
    """Whether the best peak of noise is significant, and whether an added line is found."""
    t, noise, dy, (frequency, amplitude, phase) = draw(*cell)
    white = best_peaks(t, noise, dy, "stated")[0]
    correlated = best_peaks(t, noise, dy, "correlated")
    y = noise + amplitude * np.cos(2 * np.pi * frequency * t + phase)
    peak = sc.scan(t, y, dy, noise="correlated", threads=1).peaks(1)[0]
    is_found = abs(peak.frequency - frequency) * np.ptp(t) < 0.5 and peak.false_alarm < 0.01
    is_covered = abs(peak.frequency - frequency) < peak.frequency_err if is_found else np.nan
    return white[1] < 0.01, *(alarm < 0.01 for _, alarm, _ in correlated), is_found, is_covered


def check_trial(cell):
    """For `scan` and `search`: a false peak goes without the note; a true one gets it."""
    t, noise, dy, (frequency, _, phase) = draw(*cell)
    is_red = cell[0] in noise_reference.RED
    outcomes = [
        (ONLY_IN_WHITE not in note) if alarm < 0.01 and is_red else np.nan
        for _, alarm, note in best_peaks(t, noise, dy, "stated")
    ]
    # From five cycles over the data on, where a line's samples are correlated too.
    low = 5 / np.ptp(t)
    frequency = low * (0.4 / low) ** ((frequency - 0.1) / 0.3)
    turns = frequency * t + phase
    for shape in (np.cos(2 * np.pi * turns), 2 * (turns % 1)):
        y = 3 * noise.std() * shape + noise
        peaks = [(0, 1, "")] * 2 if is_red else best_peaks(t, y, dy, "stated")
        outcomes += [ONLY_IN_WHITE in note if alarm < 0.01 else np.nan for _, alarm, note in peaks]
    return outcomes


def tabulate(report, trial, title, header):
    """Percentages, with the kinds of red noise pooled, and then those of white."""
    options = report.options
    if options.tiny:
        options.samples = [30]
        options.trials = options.workers = 1
    rows = []
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for name, samples in product(("RED", "WHITE"), options.samples):
            kinds = getattr(noise_reference, name)
            cells = list(product(kinds, [samples], SAMPLINGS, range(options.trials)))
            outcomes = np.array(list(pool.map(trial, cells, chunksize=5)), dtype=float)
            counts = (~np.isnan(outcomes)).sum(axis=0)
            shares = np.nansum(outcomes, axis=0) / np.maximum(counts, 1)
            shown = (f"{100 * s:.1f}" if n else "" for s, n in zip(shares, counts, strict=True))
            rows.append([name.capitalize(), samples, len(cells), *shown])
    report.table(f"{title}, in per cent", ["Noise", "Samples", "Trials", *header], rows)


def extract(report):
    header = ["A line in noise alone", "Added line found", "A false line too", "Within one sigma"]
    tabulate(report, extract_trial, "extract", header)


def scan(report):
    header = ["White `scan`", "Correlated `scan`", "Correlated `search`"]
    header += ["Added line found", "Within one sigma"]
    tabulate(report, scan_trial, "False alarms below 0.01 in noise alone; then with a line", header)


def check(report):
    cases = ("False peak missed", "Sinusoid doubted", "Sawtooth doubted")
    header = [f"{case}: `{function}`" for case in cases for function in ("scan", "search")]
    tabulate(report, check_trial, "The white scan's check", header)


def add_options(parser):
    parser.add_argument("--trials", type=int, default=100, help="for each noise and sampling")
    parser.add_argument("--samples", type=int, nargs="+", default=list(SIGMAS), choices=SIGMAS)
    parser.add_argument("--workers", type=int, default=CORES)


if __name__ == "__main__":
    parts = {"extract": extract, "scan": scan, "check": check}
    Report("calibration", __doc__, parts, add_options).run()
