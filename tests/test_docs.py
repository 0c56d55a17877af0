"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from qbt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
