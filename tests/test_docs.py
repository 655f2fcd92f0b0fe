"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

import schurcast as sc
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def name(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=name)
def test_code_runs(page, cli, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if page.name == "examples.md":
        (tmp_path / "data").symlink_to(request.getfixturevalue("data").resolve())
    variables, commands = {}, []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
        else:
            commands += re.findall(r"(?m)(?:^|bin/)schurcast ([^&\n]+)", code)
    assert variables or commands
    request.getfixturevalue("capfd").readouterr()
    for command in commands:
        status, _, notes = cli(*shlex.split(command))
        assert status == 0, notes


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_page_is_current_and_whole():
    page = (ROOT / "docs/api.md").read_text()
    assert page == subprocess.check_output([sys.executable, ROOT / "ci/api_page.py"], text=True)
    assert [own for own in sc.__all__ if f"### {own}\n" not in page] == ["metrics"]
