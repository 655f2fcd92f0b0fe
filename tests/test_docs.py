"""The code in the README and the docs runs, and their links lead somewhere."""

import ast
import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import pytest

import manual
import schurcast as sc
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def name(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=name)
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", manual.WIDTH)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if manual.needs_real_data(text := page.read_text()):
        (tmp_path / "data").symlink_to(request.getfixturevalue("data").folder.resolve())
    found = list(manual.outputs(text))
    assert found
    for match, printed in found:
        assert match[3] is None or manual.agrees(match[3], printed), printed


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("period  0.4101\nskipped\nfalse alarm 3.2e-50", True),
        ("period  0.4200\nfalse alarm 3.1e-50", False),
        ("period  0.4100\nfalse alarm 3.1e-40", False),
        ("power  0.4100\nfalse alarm 3.1e-50", False),
    ],
)
def test_shown_output_is_compared_by_its_digits(printed, is_same):
    assert manual.agrees("period 0.4100\n...\nfalse alarm 3.1e-50\n", printed) == is_same


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_objects():
    """Every public function, class, method and property, by its dotted name."""
    for owner, prefix in ((sc, ""), (sc.metrics, "metrics.")):
        for name in set(owner.__all__) - {"metrics"}:
            yield prefix + name, (thing := getattr(owner, name))
            for member in vars(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member)
                value = getattr(value, "fget", getattr(value, "func", value))
                if not member.startswith("_") and inspect.isroutine(value):
                    yield f"{name}.{member}", value


PUBLIC = dict(sorted(public_objects()))


def test_api_page_lists_every_public_name():
    listed = re.findall(r"(?m)^::: schurcast\.(\w+)$", (ROOT / "docs/api.md").read_text())
    assert set(sc.__all__) <= set(listed)


def test_public_signatures_are_typed_and_their_arguments_described():
    faults = []
    for name, thing in PUBLIC.items():
        if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
            continue
        signature, text = inspect.signature(thing), inspect.getdoc(thing) or ""
        for argument in signature.parameters.values():
            is_own = argument.name != "self" and not argument.name.startswith("_")
            if is_own and not re.search(rf"(?m)^ +\**{argument.name}: ", text):
                faults.append(f"{name} does not describe {argument.name}")
        if re.search(r"[ \[']Any[,\]')]", re.sub(r"numpy\.\w+\[.*\]", "", str(signature))):
            faults.append(f"{name} has Any")
    assert faults == []


@pytest.mark.parametrize(
    "name", [n for n, thing in PUBLIC.items() if "```" in (thing.__doc__ or "")]
)
def test_docstring_examples_run(name, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (code,) = re.findall(r"```python\n(.*?) *```", PUBLIC[name].__doc__, re.DOTALL)
    exec(textwrap.dedent(code), {})
    assert capsys.readouterr().out


def test_few_annotations_hold_any():
    annotations = [
        ast.unparse(annotation)
        for file in Path(sc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if (annotation := getattr(node, "annotation", None) or getattr(node, "returns", None))
    ]
    loose = [text for text in annotations if re.search(r"\b(Any|Details)\b", text)]
    assert len(loose) < 0.05 * len(annotations)
