from pathlib import Path
from typing import Annotated, cast

from typer import Option

from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Output,
    Unit,
    numbers,
    text,
    with_groups,
)
from schurcast.cli.spectra import Given, read_one, report
from schurcast.cli.terminal import deliver, progress, say, with_periods
from schurcast.errors import InputError
from schurcast.spectral.extraction.extract import extract
from schurcast.spectral.extraction.tides import Tides
from schurcast.spectral.extraction.weighting import NoiseChoice


@with_groups
def run(
    *,
    grid: Frequencies,
    given: Given = None,
    noise: Annotated[
        str,
        Option(
            metavar="KIND",
            help="stated, fitted (a jitter for each band, outliers down-weighted), correlated (a "
            "fitted covariance), or auto: the simplest that the residuals allow.",
        ),
    ] = "auto",
    max_components: Annotated[
        int | None,
        Option(metavar="N", help="The most sinusoids to find: 50, or none beyond the tides."),
    ] = None,
    known: Annotated[
        list[str] | None, text("F", "Frequencies to fit but hold fixed, parted by commas.")
    ] = None,
    tides: Annotated[
        float | None,
        Option(metavar="LATITUDE", help="Fit the tidal constituents of a gauge this far north."),
    ] = None,
    combinations: Annotated[
        int | None,
        Option(metavar="ORDER", help="Label and tie sums, differences and multiples of lines."),
    ] = None,
    false_alarm: Annotated[
        float,
        Option(metavar="P", help="Stop when no peak is this unlikely under the noise around it."),
    ] = 1e-3,
    refine: Annotated[
        bool, Option(help="Move frequencies off the grid, and refit them together.")
    ] = True,
    save: Annotated[Path | None, text("FILE", "Save the fit, for schurcast.load.")] = None,
    unit: Unit = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Pull sinusoids out of a series, with their uncertainties.

    Each is amplitude * cos(2 pi frequency (t - epoch) + phase).

    \b
    Examples:
      schurcast extract examples/co2.csv --given quadratic --plot fit.png
      schurcast extract tides/*.csv --value Verified --tides 37.8 --output tides.csv
    """
    target.check(source, save)
    if tides is not None and known:
        raise InputError("--tides chooses the known frequencies itself; drop --known.")
    if max_components is None and tides is None:
        max_components = 50
    reading, trends = read_one(source, given, unit)
    with progress("Lines found", 0) as advance:
        fit = extract(
            reading,
            given=trends,
            noise=cast(NoiseChoice, noise),
            max_components=max_components,
            known=numbers(known, "--known") if tides is None else Tides(tides),
            combinations=combinations,
            false_alarm=false_alarm,
            refine=refine,
            progress=advance,
            **vars(grid),
            **vars(compute),
        )
    report(fit, fit.alias, reading.unit, has_searched=bool(max_components))
    terms = [
        f"{name} = {value:.6g} ± {error:.2g}"
        for name, value, error in fit.terms.itertuples()
        if error > 0
    ]
    say(
        f"{'Found' if max_components else 'Fitted'} {len(fit)} sinusoid(s). The epoch is "
        f"{fit.epoch}{'; ' * bool(terms)}{', '.join(terms)}."
    )
    deliver(with_periods(fit.to_frame(), reading.unit), target.output)
    if save is not None:
        fit.save(save)
        say(f"Saved the fit to {save}.")
    if target.plot is not None:
        fit.plot(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")
