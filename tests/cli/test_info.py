"""`qbt info`, and the model that the commands take when no flag names one."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import qbt
from qbt.cli._faults import parse_fault

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

PAIR = "three_area.raw --machines three_area.dyr"
CLASSICAL = "101 'GENCLS' 1 5 2 /\n301 'GENCLS' 1 4 2 /\n301 'TGOV1' 1 0.05 0.4 1 0 2 7 0 /\n"
GENROU = "101 'GENROU' 1 6.5 0.04 0.7 0.06 3.2 0 1.85 1.75 0.33 0.5 {} 0.14 0.08 0.35 /\n"


def test_the_dyr_file_chooses_the_model_unless_a_flag_does(run):
    Path("classical.dyr").write_text(CLASSICAL)
    for flags, model, is_noted in [
        (PAIR, "detailed", True),
        (f"{PAIR} --model DETAILED", "detailed", False),
        (f"{PAIR} --model en", "en", False),
        ("three_area.raw --machines classical.dyr", "en", False),
        ("three_area.raw", "en", False),
    ]:
        status, out, err = run(f"info {flags} --json")
        assert (status, json.loads(out)["model"], "qbt: note" in err) == (0, model, is_noted)
    assert "detailed machines, as in" in run(f"screen {PAIR} --units --buses 301 --duration 2")[1]
    assert "classical machines" in run(f"screen {PAIR} --units --buses 301 --order 8")[1]
    assert "no effect" in run(f"screen {PAIR} --units --buses 301 --order 8 --model detailed")[2]
    assert json.loads(run(f"reduce {PAIR} --order 4 --json")[1])["model"] == "en"


def test_a_record_that_only_the_detailed_model_refuses_points_to_the_classical_one(run):
    Path("bad.dyr").write_text(GENROU.format(-0.2))
    status, _, err = run("info three_area.raw --machines bad.dyr")
    assert status == 1 and "line 1" in err and "--model en takes" in err
    assert "--model en" not in run("info none.raw --machines bad.dyr")[2]


def test_the_detailed_report_keeps_the_keys_of_the_classical_one(run):
    classical = json.loads(run(f"info {PAIR} --model en --json")[1])
    detailed = json.loads(run(f"info {PAIR} --json")[1])
    differing = {key for key, value in classical.items() if detailed[key] != value}
    assert differing <= {"model", "coupling", "unused"}
    assert classical["unused"] and detailed["unused"] == []


def test_the_tables_of_records_and_moved_limits(run):
    others = "101 'SEXS' 1 0.1 10 100 0.05 0 1.2 /\n101 'NOVEL1' 1 3 /\n999 'STRAY' 1 3 /\n"
    Path("a.dyr").write_text(GENROU.format(0.2) + others)
    out = run("info three_area.raw --machines a.dyr")[1]
    for line in "GENROU +1 .*as written", "NOVEL1 +1 .*not modelled", "STRAY +1 +0 +not used":
        assert re.search(line, out)
    assert re.search(r"101 +SEXS +EMAX +1.2 +\d", out)
    report = json.loads(run("info three_area.raw --machines a.dyr --json")[1])
    assert {row["model"] for row in report["unused"]} == {"NOVEL1", "STRAY"}
    assert [row["limit"] for row in report["moved_limits"]] == [1.2]


@pytest.mark.parametrize("case", [PAIR, "case57"])
def test_every_listed_identifier_is_one_that_a_fault_takes(run, case):
    def listed(what):
        rows = json.loads(run(f"info {case} --list {what} --json")[1])[what]
        assert len(run(f"info {case} --list {what}")[1].splitlines()) == len(rows) + 2
        return rows

    name, *flags = case.split()
    network = qbt.swing_model(name, machines=flags[-1] if flags else None).network
    for row in listed("machines"):
        assert network.megawatts(parse_fault(f"unit:{row['unit']}")) == row["power_mw"]
    assert all(network.bus(row["bus"]) >= 0 and row["bus"] < 10**6 for row in listed("buses"))

    branches = listed("branches")
    stars = sum(row["kind"].startswith("three") for row in branches)
    assert len(branches) + 2 * stars == len(network.topology.branches)
    assert len({parse_fault(row["trip"]) for row in branches}) == len(branches)
    for row in branches:
        try:
            _, (outage,), _ = network.added_admittances(parse_fault(row["trip"]))
            assert np.any(outage.block)
        except qbt.InputError as error:
            assert "splits the grid" in str(error)
