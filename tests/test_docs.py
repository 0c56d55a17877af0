"""The manual's examples run, its links lead somewhere, and its tables match the code."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import qbt
from qbt.cli import main
from qbt.cli._faults import parse_fault
from qbt.grid.devices._models import KINDS
from qbt.grid.devices._tracing import parameters_of

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def sections_of(name):
    """The text of a page under each of its headings of the second level."""
    parts = (DOCS / name).read_text(encoding="utf-8").split("\n## ")[1:]
    return dict(part.split("\n", 1) for part in parts)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """Python blocks share one namespace, and check their own results with assert."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(
        r"^```(python|console)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^\$ qbt (.*)", code, re.MULTILINE):
            assert main(shlex.split(command)) == 0, command


def figures(text):
    return set(re.findall(r"(?<![\w.,])\d[\d,]*(?:\.\d+)?(?:e-\d+)?(?<!,)", text))


def test_the_readmes_figures_stand_in_the_sections_that_they_link_to():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("## What to expect")[1]
    rows = re.findall(r"^\| \[(.*)\]\((.*)#(.*)\) \|(.*)\|$", table.split("##")[0], re.MULTILINE)
    assert len(rows) == table.split("##")[0].count("\n| ") - 2 > 0
    for work, page, anchor, result in rows:
        sections = re.split(r"^#+ ", (ROOT / page).read_text(encoding="utf-8"), flags=re.MULTILINE)
        (section,) = (text for text in sections if slug(text.partition("\n")[0]) == anchor)
        assert figures(f"{work} {result}") <= figures(section), work


def slug(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_headings_that_exist(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")
    ):
        text = (page.parent / target if target else page).read_text(encoding="utf-8")
        assert anchor in map(slug, re.findall(r"^#+ (.*)", text, re.MULTILINE)), anchor


@pytest.mark.parametrize("script", sorted(DOCS.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path, monkeypatch):
    """Each script checks its own result with assert."""
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")
    assert f"]({script.stem}.png)" in script.with_name("index.md").read_text(encoding="utf-8")


def test_the_reference_lists_the_public_names_and_members_that_exist():
    text = (DOCS / "reference.md").read_text(encoding="utf-8").split("\n## Conventions")[0]
    rows = dict(re.findall(r"^\| `([\w.]+)` \|[^|]*\|(.*)$", text, re.MULTILINE))
    public = {name: getattr(qbt, name) for name in qbt.__all__}
    public |= {f"interop.{name}": getattr(qbt.interop, name) for name in qbt.interop.__all__}
    assert rows.keys() == public.keys()
    for name, members in rows.items():
        for member in re.findall(r"`(\w+)`", members):
            assert inspect.getdoc(getattr(public[name], member)), (name, member)


@pytest.mark.parametrize("command", ["info", "simulate", "modes", "screen", "reduce"])
def test_the_commands_page_has_the_flags_of_the_help(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")  # No line wraps, so each begins with its own flags.
    assert main([command, "--help"]) == 0
    lines = re.findall(r"^[│|] +((?:--[\w-]+ +)+)", capsys.readouterr().out, re.MULTILINE)
    singulars = {"--input", "--output", "--bus"} | ({"--fault"} if command == "reduce" else set())
    sections = sections_of("command.md")
    text = sections["Grid flags"] + sections[f"qbt {command}"]
    cells = re.findall(r"^\| (`--[^|]*)", text, re.MULTILINE)
    assert set(re.findall(r"--[\w-]+", " ".join(cells))) == set(" ".join(lines).split()) - singulars


def test_the_commands_page_spells_faults_that_run():
    examples = re.findall(r"`(\S+)` \|$", sections_of("command.md")["Faults"], re.MULTILINE)
    assert len(examples) == 6
    system = qbt.lift(qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr"))
    faults = [parse_fault(example) for example in examples]
    with pytest.raises(qbt.InputError, match="cuts off bus 114"):  # as the page says
        system.simulate([0, 0.1], fault=faults.pop(2))
    for fault in faults:
        run = system.simulate([0, 0.1], fault=fault, clear=0.05 if fault.bus else None)
        assert run.outputs.any(), fault


def test_each_device_has_its_row_and_says_how_it_was_checked():
    sections = sections_of("devices.md")
    lines = "\n".join(sections.values()).splitlines()
    for kind, models in KINDS.items():
        for name, function in models.items():
            summary = inspect.getdoc(function).splitlines()[0]
            values = ", ".join(parameter.name.lstrip("_") for parameter in parameters_of(function))
            row = f"| {name} | {summary} | {values} |"
            assert row in lines, row
            assert kind == "machine" or name in sections["What was checked against what"], name
