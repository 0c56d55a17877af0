"""A small version of each of the paper's experiments."""

import csv

import pytest

from benchmarks.paper.__main__ import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper")
    main(path, {"en": (4, 7), "sm": (3, 22)}, (1e-3, 0.5), (1, 7))
    return path


def rows(folder, name, **wanted):
    table = csv.DictReader((folder / f"{name}.csv").read_text().splitlines())
    return [row for row in table if all(row[key] == value for key, value in wanted.items())]


def test_oscillator_counts_and_pictures(folder):
    assert [(row["en"], row["sm"]) for row in rows(folder, "oscillators")] == [
        ("7", "57"),
        ("54", "118"),
    ]
    assert len(list(folder.glob("*.png"))) == 4


def test_error_maps(folder):
    assert len(rows(folder, "maps")) == 2 * 2 * 2 * 3
    assert all(float(row["l2"]) < 1e-6 for row in rows(folder, "maps", model="en", order="7"))
    assert all(float(row["l2"]) < 1e-3 for row in rows(folder, "maps", order="22", terms="7"))


def test_pod_comparison_marks_breakdowns(folder):
    table = rows(folder, "pod")
    assert all((row["l2"] == "nan") == row["breakdown"].startswith("the run") for row in table)
    assert any(row["breakdown"] for row in table)
    assert all(
        float(row["l2"]) < 1e-2 for row in rows(folder, "pod", order="22", recipe="qbt's default")
    )


@pytest.mark.parametrize(("model", "expected"), [("en", 2.6e-3), ("sm", 2.4e-3)])
def test_ieee118_matches_dense_gramians(folder, model, expected):
    errors = [
        abs(float(row["ritschel"]) - float(row["full"]))
        for row in rows(folder, "ieee118", model=model)
    ]
    assert max(errors) == pytest.approx(expected, rel=0.03)
