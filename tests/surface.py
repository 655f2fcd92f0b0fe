"""The public names, arguments and flags. `python tests/surface.py > FILE` records a release."""

import dataclasses
import inspect

import typer

import schurcast as sc
from schurcast.cli import app


def _arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, parameter in enumerate(parameters):
        if not parameter.name.startswith("_") and parameter.kind != parameter.VAR_KEYWORD:
            yield f"{name}({parameter.name}=)"
            if parameter.kind != parameter.KEYWORD_ONLY:
                yield f"{name}({parameter.name} at {place})"


def _members(name, kind):
    annotated = (field for base in kind.__mro__ for field in vars(base).get("__annotations__", ()))
    for member in {*dir(kind), *annotated}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(kind, member, None)):
                yield from _arguments(f"{name}.{member}", value)


def surface():
    found = set()
    for owner, prefix in ((sc, ""), (sc.metrics, "metrics.")):
        for short in set(owner.__all__) - {"metrics"}:
            name = prefix + short
            thing = getattr(owner, short)
            found.add(name)
            if inspect.isclass(thing):
                found.update(_members(name, thing))
            # Users make methods and settings. Results are made for them.
            is_made = dataclasses.is_dataclass(thing) and (
                hasattr(thing, "fit") or short in ("Tides", "Reading", "AlgebraicProgression")
            )
            if is_made or inspect.isfunction(thing):
                found.update(_arguments(name, thing))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            flags = (flag for flag in (*option.opts, *option.secondary_opts) if flag[0] == "-")
            found.update(f"schurcast {name} {flag}" for flag in flags)
    return found


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
