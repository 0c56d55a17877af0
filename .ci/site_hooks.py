"""What the site adds to the plain pages: docstrings, help texts, scripts and typeset equations."""

import html
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # The site describes this checkout, whatever is installed.

import qbt  # noqa: E402
from qbt.modal._results import Mode, Modes  # noqa: E402
from qbt.security._tables import Row, UnitRow  # noqa: E402

#: A row of reference.md: a public name, what it is, and perhaps a cell that lists its members.
NAME_ROW = re.compile(r"^\| `([\w.]+)` \|[^|\n]*\|(?:([^|\n]*)\|)?$", re.MULTILINE)

#: Classes that users receive but never name, each with the members that its docstring lacks.
RESULTS = {Row: [], UnitRow: [], Modes: ["to_csv", "plot"], Mode: ["frequency", "damping", "grows"]}

#: A link from a page to a file of the repository that is outside docs/.
OUTSIDE_LINK = re.compile(r"\[([^\]]*)\]\((\.\./[^)#]*)[^)]*\)")

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the page of docstrings."""
    files.append(File.generated(config, "api.md", content=_api_page()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Fill in what a page's comments ask for, and adapt its links to the site."""
    folder = Path(page.file.abs_src_path or ROOT).parent

    def script(match: re.Match[str]) -> str:
        return f"```python\n{(folder / match[1]).read_text(encoding='utf-8')}```"

    def outside(match: re.Match[str]) -> str:
        # The site lacks such a file, so it gives the path. MkDocs reports those that are missing.
        target = (folder / match[2]).resolve()
        if target.is_relative_to(ROOT / "docs") or not target.exists():
            return match[0]
        path = target.relative_to(ROOT).as_posix()
        return match[1] if path in match[1] else f"{match[1]} (`{path}`)"

    def linked(row: re.Match[str]) -> str:
        return row[0].replace(f"`{row[1]}`", f"[`{row[1]}`][{_home(_public(row[1]))}]", 1)

    if page.file.src_uri == "reference.md":
        names, rest = _split_reference(markdown)
        markdown = NAME_ROW.sub(linked, names) + rest
    markdown = OUTSIDE_LINK.sub(outside, markdown)
    markdown = re.sub(r"<!-- script: (\S+) -->", script, markdown)
    return re.sub(r"<!-- help: (\w+) -->", lambda match: _help(match[1]), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn each equation into MathML, which browsers typeset without scripts."""

    def typeset(match: re.Match[str]) -> str:
        tag, source = match[1], html.unescape(match[2])
        if tag == "span":
            return convert(source)
        return f'<div style="overflow: auto hidden">{convert(source, display="block")}</div>'

    # Markdown would join the entries of a docstring's "See Also" into one line.
    content = re.sub(r"(?<=\.)\n(?=\w+ : )", "<br>", content)
    return EQUATION.sub(typeset, content)


def _split_reference(text: str) -> tuple[str, str]:
    """The part of reference.md that lists the public names, and the rest."""
    names, heading, rest = text.partition("\n## Conventions")
    return names, heading + rest


def _public(name: str) -> Any:
    return getattr(qbt.interop if "." in name else qbt, name.removeprefix("interop."))


def _home(item: Any) -> str:
    return f"{item.__module__}.{item.__name__}"


def _api_page() -> str:
    """The docstrings, in the sections of reference.md and with only the members that it lists."""
    names, _ = _split_reference((ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    parts = ["# Functions and classes", "This page is made from the docstrings."]
    for section in names.split("\n## ")[1:]:
        parts.append("## " + section.partition("\n")[0])
        for name, members in NAME_ROW.findall(section):
            parts.append(_entry(_public(name), re.findall(r"`(\w+)`", members)))
    parts.append("## Rows and modes")
    parts += [_entry(result, members) for result, members in RESULTS.items()]
    return "\n\n".join(parts)


def _entry(item: Any, members: list[str]) -> str:
    # Only a class that users construct shows its signature. The others' have private fields.
    is_constructed = "Parameters\n---" in (inspect.getdoc(item) or "")
    return (
        f"::: {_home(item)}\n"
        "    options:\n"
        f"      members: {members or 'false'}\n"
        f"      inherited_members: {members or 'false'}\n"
        f"      merge_init_into_class: {is_constructed}"
    )


def _help(command: str) -> str:
    text = subprocess.check_output(
        [sys.executable, "-m", "qbt", command, "--help"],
        cwd=ROOT,
        env=os.environ | {"COLUMNS": "80", "NO_COLOR": "1", "PYTHONUTF8": "1"},
        encoding="utf-8",
    )
    return f"```text\n{text.strip()}\n```"
