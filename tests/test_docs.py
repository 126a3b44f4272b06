"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import re
import runpy
import shlex
import shutil
from argparse import _SubParsersAction
from importlib import import_module

import pytest

from qiskit_epoc.cli import main
from qiskit_epoc.cli.arguments import parser

from reference import EXAMPLES

ROOT = EXAMPLES.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")
NEEDS = {
    "README.md": "qiskit_ibm_runtime",
    "labs.md": "qibolab",
    "qiskit-pulse.md": "qiskit_dynamics",
    "energy.md": "optax",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_runs(page, tmp_path, monkeypatch):
    pytest.importorskip(NEEDS.get(page.name, "qiskit"))
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (script := tmp_path / "script.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    runpy.run_path(str(script), run_name="__main__")


def test_commands_run(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text = "".join(block for page in PAGES for block in blocks(page, "bash"))
    commands = re.findall(r"qiskit-epoc (.*)", text)
    assert {main(shlex.split(command)) for command in commands} == {0}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / name if name else page
        assert path.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in path.read_text("utf-8").lower()


@pytest.mark.parametrize("module", ["", ".transpiler.passes", ".energy", ".labs"])
def test_the_reference_has_every_public_name(module):
    names = import_module(f"qiskit_epoc{module}").__all__
    assert [name for name in names if f"`{name}`" not in REFERENCE] == []


def flags_of(command):
    for action in command._actions:
        yield from action.option_strings
        for each in action.choices.values() if isinstance(action, _SubParsersAction) else ():
            yield from flags_of(each)


def test_the_reference_has_every_flag():
    missing = {flag for flag in flags_of(parser()) if f"`{flag}`" not in REFERENCE}
    assert missing == {"-h", "--help", "--version"}
