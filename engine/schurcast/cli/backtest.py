from pathlib import Path
from typing import Annotated

from typer import Option

from schurcast.cli.forecast import (
    Quantiles,
    Rows,
    count_series,
    read_series,
    report_status,
    with_given_names,
)
from schurcast.cli.options import (
    Compute,
    Forecasting,
    Input,
    Output,
    Scheduler,
    cluster,
    numbers,
    text,
    with_groups,
)
from schurcast.cli.terminal import deliver, progress, say
from schurcast.files.output import table_format
from schurcast.forecasting.backtest import backtest


@with_groups
def run(
    *,
    task: Forecasting,
    quantiles: Quantiles = None,
    windows: Annotated[int, Option(metavar="N", help="The origins to forecast from.")] = 3,
    step: Annotated[
        int | None, text("N", "The steps between them; by default the horizon.")
    ] = None,
    each: Annotated[
        bool, Option("--each", help="List every series' scores, and not their means.")
    ] = False,
    forecasts: Annotated[
        Path | None, text("FILE", "Write every forecast too, beside the actual value.")
    ] = None,
    rows: Rows,
    scheduler: Scheduler = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Score a method on the end of the data, beside a seasonal naive forecast.

    \b
    Examples:
      schurcast backtest examples/airline.csv --horizon 12 --level 95 --plot backtest.png
      schurcast backtest sales.csv --horizon 7 --windows 8 --method nullspace --each
    """
    target.check(source, forecasts)
    if forecasts is not None:
        table_format(forecasts)
    reading = read_series(source, task)
    with cluster(scheduler) as client, progress("Backtesting", count_series(reading)) as advance:
        result = backtest(
            reading,
            task.horizon,
            windows=windows,
            step=step,
            quantiles=numbers(quantiles, "--quantiles"),
            progress=advance,
            executor=client,
            **task.arguments(reading),
            **vars(rows),
            **vars(compute),
        )
    report_status(result)
    scores = with_given_names(result.scores(), source) if each else result.metrics.reset_index()
    deliver(scores, target.output)
    if forecasts is not None:
        deliver(with_given_names(result.to_frame(), source), forecasts)
    if target.plot is not None:
        result.plot(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")
