"""Prints docs/api.md from the signatures and docstrings."""

import inspect
import re
import textwrap

import schurcast as sc
from schurcast.integrations.statsforecast import Schurcast
from schurcast.models.method import Method

SECTIONS = {
    "Scans": "scan Scan Peaks extract Fit search Search",
    "Forecasts": "forecast Forecast backtest Backtest Model",
    "Methods": "Auto Harmonic Periodic NullSpace Esprit Skeleton Naive SeasonalNaive MovingAverage "
    "ExponentialSmoothing DampedTrend Average",
    "Tools of the papers": "periodic_matrix periodic_matrix_inverse periodic_matrix_slogdet "
    "periodic_transform inverse_periodic_transform hankel_rank AlgebraicProgression",
    "Files": "read Reading save load",
    "Errors": "InputError TooLargeError BackendError SchurcastWarning",
}


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def prose(item):
    text, _, raised = (inspect.getdoc(item) or "").partition("\nRaises:\n")
    text = re.sub(r"(?m)^    (\w[\w, ]*): ", r"- `\1`: ", text.replace("Args:\n", ""))
    return re.sub(r"\n {8}", "\n  ", text) + re.sub(r"^ +(\w+): I", r"\nRaises `\1` i", raised)


def entry(name, item):
    is_called = not inspect.isclass(item) or issubclass(item, Method | Schurcast)
    signature = (
        textwrap.wrap(call(name, item), 96, initial_indent="    ", subsequent_indent=" " * 8)
        if is_called
        else []
    )
    members = []
    for own in vars(item) if inspect.isclass(item) else ():
        if not own.startswith("_") and callable(member := getattr(item, own)):
            members.append(f"- `.{call(own, member)}` {' '.join(prose(member).split())}".strip())
    return "\n\n".join(
        filter(None, [f"### {name}", "\n".join(signature), prose(item), "\n".join(members)])
    )


def page():
    parts = ["# API", "Every name is in `schurcast`, unless its heading says otherwise."]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(entry(name, getattr(sc, name)) for name in names.split())]
        if title == "Methods":
            parts += [
                entry("method.fit", Method.fit),
                entry("integrations.statsforecast.Schurcast", Schurcast),
            ]
    functions = (getattr(sc.metrics, name) for name in sc.metrics.__all__)
    listed = "\n".join(
        f"- `{call('metrics.' + f.__name__, f)}` {prose(f)}".strip() for f in functions
    )
    return "\n\n".join([*parts, "## Metrics", prose(sc.metrics), listed])


if __name__ == "__main__":
    print(page())
