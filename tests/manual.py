"""Runs the examples of a page of the manual, and compares or renews the output that it shows.

A `text` block right after a `python` or `sh` block is that block's output. `python tests/manual.py
docs/page.md` writes those blocks anew; start a new one as an empty block.
"""

import contextlib
import io
import math
import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

from schurcast.cli import run

ROOT = Path(__file__).parents[1]
_EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
_NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?)")
_KERNELS = re.compile(r"\(compiled kernels, \w+\)|\(NumPy alone\)")
WIDTH = "100"


class _Terminal(io.StringIO):
    def isatty(self):
        return True


class _Messages(io.TextIOBase):
    """Standard error, which shows on the same screen but draws no progress bar."""

    def __init__(self, screen):
        self.write = screen.write


def needs_real_data(text):
    return any(re.search(r"[\" ]data/", match[2]) for match in _EXAMPLE.finditer(text))


def outputs(text):
    """Each example's match and what it prints, in the current folder."""
    variables = {}
    for match in _EXAMPLE.finditer(text):
        screen = _Terminal()
        with contextlib.redirect_stdout(screen), contextlib.redirect_stderr(_Messages(screen)):
            if match[1] == "python":
                with warnings.catch_warnings(action="always"):
                    warnings.showwarning = _show_warning
                    exec(compile(match[2], "example", "exec"), variables)
            for command in re.findall(r"(?m)(?:^|bin/)schurcast ([^&\n]+)", match[2]):
                if match[1] == "sh":
                    assert run(shlex.split(command, comments=True)) == 0, screen.getvalue()
        yield match, "".join(line.rstrip() + "\n" for line in screen.getvalue().splitlines())


def _show_warning(message, category, *_):
    if category.__module__.startswith("schurcast"):
        print(f"{category.__name__}: {message}")


def agrees(shown, printed):
    """In every word, and in every number to its last digits. A line of ... stands for any lines."""
    if "\n...\n" in f"\n{shown}":
        head, _, tail = (part.splitlines() for part in shown.partition("...\n"))
        lines = printed.splitlines()
        shown = "\n".join(head + tail)
        printed = "\n".join(lines[: len(head)] + lines[len(lines) - len(tail) :])
    ours, theirs = (_NUMBER.split(_KERNELS.sub("", text)) for text in (shown, printed))
    if [word.split() for word in ours[::2]] != [word.split() for word in theirs[::2]]:
        return False
    return all(map(_is_close, ours[1::2], theirs[1::2]))


def _is_close(shown, printed):
    """Processors round differently, which a tiny probability shows in its first digit."""
    a, b = (float(number.replace(",", "")) for number in (shown, printed))
    if "e-" in shown and a * b > 0:
        return abs(math.log10(a / b)) < 0.05 * max(1, -math.log10(abs(a)) / 10)
    decimals = len(shown.partition(".")[2].partition("e")[0])
    return abs(a - b) <= max(1.1 * 10.0**-decimals * bool(decimals), 2e-3 * abs(a) * (decimals > 2))


def renew(page):
    text = page.read_text()
    data = Path(os.environ.get("SCHURCAST_DATA", ROOT.parent / "shared" / "data")).resolve()
    os.environ["COLUMNS"] = WIDTH
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("examples").symlink_to(ROOT / "examples")
        Path("data").symlink_to(data)
        found = list(outputs(text))
    for match, printed in reversed(found):
        if match[3] is None:
            continue
        if "\n...\n" not in f"\n{match[3]}" or not agrees(match[3], printed):
            text = text[: match.start(3)] + printed + text[match.end(3) :]
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name).resolve())
