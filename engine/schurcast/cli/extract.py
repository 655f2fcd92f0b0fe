from pathlib import Path
from typing import Annotated

from typer import Option

from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Output,
    Unit,
    numbers,
    text,
    time_unit,
    with_groups,
)
from schurcast.cli.spectra import Given, read_one, report, with_periods
from schurcast.cli.terminal import deliver, progress, say
from schurcast.spectral.extraction.extract import extract


@with_groups
def run(
    *,
    grid: Frequencies,
    given: Given = None,
    max_components: Annotated[int, Option(metavar="N", help="The most sinusoids to find.")] = 50,
    known: Annotated[
        list[str] | None, text("F", "Frequencies to fit but hold fixed, parted by commas.")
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
      schurcast extract tides/*.csv --value Verified --fmax 8 --output tides.csv
    """
    target.check(source, save)
    reading, model = read_one(source, given)
    unit, fixed = time_unit(unit, reading), numbers(known, "--known")
    with progress("Extracting"):
        fit = extract(
            reading.t,
            reading.y,
            reading.dy,
            given=model,
            max_components=max_components,
            known=fixed,
            false_alarm=false_alarm,
            refine=refine,
            **vars(grid),
            **vars(compute),
        )
    report(fit, fit.frequency, fit.alias, fit._data.span, unit, model)
    is_cut_short = len(fit) - len(fixed or ()) >= max_components
    say(
        f"Found {len(fit)} sinusoid(s){', the limit of --max-components' * is_cut_short}. The "
        f"epoch is {fit.epoch}."
    )
    deliver(with_periods(fit.to_frame(), unit), target.output)
    if save is not None:
        fit.save(save)
    if target.plot is not None:
        fit._plot(target.plot, target.title or source.title, unit)
