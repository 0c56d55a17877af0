"""Small tables for terminals and notebooks."""

from xml.etree import ElementTree

from qbt.io._display import TextTable


def test_columns_line_up_and_long_tables_are_cut():
    rows = [("東京", "> 1000"), ("Zürich", "5"), ("Oslo", "7")]
    table = TextTable(title="Faults", header=("bus", "ms"), rows=rows, notes=["A note."], limit=2)
    assert table.text().splitlines() == [
        "Faults",
        "bus         ms",
        "東京    > 1000",
        "Zürich       5",
        "... and 1 more",
        "A note.",
    ]
    assert TextTable(header=("bus", "ms"), rows=[]).text() == "bus  ms"


def test_users_text_stays_text():
    name = "<b>A&B</b>\x1b[2J\n"
    table = TextTable(title=name, header=[name], rows=[[name]], notes=[name])
    shown = [r"<b>A&B</b>\x1b[2J\n"] * 4
    assert table.text().splitlines() == shown
    assert list(ElementTree.fromstring(table.html()).itertext()) == shown
