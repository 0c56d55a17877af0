"""RAWX files give the same case as RAW files with the same data."""

import contextlib
import json

import numpy as np
import pytest

import qbt
from qbt.cli._lists import joined_lists
from tests.raw_files import small

pytestmark = pytest.mark.filterwarnings("ignore:.*fixed injections")


def table(fields, *rows):
    return {"fields": fields.split(), "data": list(rows)}


def rawx(**tables):
    """Write the grid of `small`, with a row on each line and its fields in another order."""
    network = {
        "caseid": {"fields": ["ic", "basfrq", "sbase", "title1"], "data": [0, 50, 100, 'a ["b']},
        "bus": table("name ibus baskv ide", ["A", 1, 230, 3], ["B", 2, 230, 1], ["C", 3, 115]),
        "load": table("ql pl ibus loadid stat", [10, 50, 2, "1 ", None]),
        "generator": table(
            "ibus machid pg qt qb vs mbase zr zx", [1, "1", 50, 999, -999, 1.02, 200, 0.004, 0.3]
        ),
        "acline": table("ibus jbus xpu rpu", [1, 2, 0.1, 0.01]),
        "zone": table("izone zoname", [1, "Z"]),
    }
    return json.dumps({"network": network | tables}).replace("[[", "[\n[").replace("], [", "],\n[")


@pytest.fixture
def read(tmp_path):
    def load(text, name="a.rawx"):
        (tmp_path / name).write_text(text, "utf-8")
        return qbt.load_case(tmp_path / name)

    return load


TRANSFORMERS = table(
    "ibus jbus kbus ckt cz r1_2 x1_2 sbase1_2 x2_3 x3_1 windv1 ang1 windv2 windv3 tab1 mag2",
    [2, 3, None, "T", 2, 0.01, 0.1, 50, None, None, 1.05, 3, 0.98, None, 7, -0.02],
    [1, 2, 3, "W", 1, 0, 0.1, 100, 0.2, 0.25, 1, 0, 1.01, 0.97, 0, 0],
)
TWINS = {
    "plain": ({}, {}),
    "shunts": (
        {
            "fixshunt": table("ibus shntid stat gl bl", [2, "1", 1, 1, 9], [2, "2", 0, 1, 9]),
            "swshunt": table("ibus binit stat shntid", [2, 4, 1, "1"], [1, 8, 0, "1"]),
        },
        {
            "shunt": "2,'1',1,1,9",
            "switched": "2,1,0,1,1,1,0,100,' ',4",
        },
    ),
    "transformers": (
        {
            "transformer": TRANSFORMERS,
            "impcor": table("itable tap refact imfact", [7, 0.9, 0.8, 0], [7, 1.1, 1.2, 0]),
        },
        {
            "transformer": f"2,3,0,'T',1,2,1,0,-0.02\n0.01,0.1,50\n1.05,0,3{',0' * 10},7\n0.98\n"
            "1,2,3,'W'\n0,0.1,100,0,0.2,100,0,0.25\n1\n1.01\n0.97",
            "correction": "7,0.9,0.8,1.1,1.2",
        },
    ),
    "DC line": (
        {
            "twotermdc": table(
                "name mdc rdc setvl vschd ipr nbr anmnr xcr ipi nbi anmni xci",
                ["L", 1, 10, 100, 500, 2, 2, 15, 3, 1, 1, 18, 4],
            )
        },
        {"dc": "'L',1,10,100,500\n2,2,20,15,0,3\n1,1,20,18,0,4"},
    ),
    "VSC line": (
        {
            "vscdc": table(
                "name ibus1 type1 dcset1 aloss1 ibus2 type2 mode2 dcset2 acset2 aloss2",
                ["V", 1, 1, 300, 1000, 2, 2, 2, 20, 0.8, 500],
            )
        },
        {"vsc": "'V',1,0\n1,1,1,300,1,1000\n2,2,2,20,0.8,500"},
    ),
    "multi-terminal line": (
        {
            "ntermdc": table("name mdc vconv", ["M", 1, 1]),
            "ntermdcconv": table("name ib setvl angmn", ["M", 1, 500, 9], ["M ", 2, -30, 9]),
        },
        {"multi": f"'M',2,0,0,1,1\n1,1,0,9{',0' * 8},500\n2,1,0,9{',0' * 8},-30"},
    ),
    "other devices": (
        {
            "facts": table("name ibus jbus mode pdes qdes", ["F", 1, 2, 1, 15, 5]),
            "indmach": table("ibus imid name pset", [2, "1", "PUMP", 8]),
        },
        {"facts": "'F',1,2,1,15,5", "induction": "2,'1',1,1,2,1,1,1,1,1,10,13.8,2,8"},
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_the_same_case_as_from_a_raw_file(read, name):
    tables, records = TWINS[name]
    found, wanted = read(rawx(**tables)), read(small(**records), "b.raw")
    for key in "bus", "gen", "branch":
        np.testing.assert_array_equal(getattr(found, key), getattr(wanted, key))
    assert (found.frequency, found.names()) == (50, wanted.names())
    assert (found.units(), found.extras.circuits) == (wanted.units(), wanted.extras.circuits)


def test_switches_and_bypasses_of_version_36(read):
    switches = table("ibus jbus ckt xpu rsetnam stat", [2, 3, "@1", 0.001, "SET", 0])
    lines = table("ibus jbus xpu stat bp met", [1, 2, 0.1, 1, 1, 1])
    with pytest.warns(qbt.QbtWarning, match="bypassed"):
        case = read(rawx(sysswd=switches, acline=lines))
    np.testing.assert_allclose(case.branch[:, [3, 10]], [[0, 1], [0.001, 0]], atol=1e-5)


def test_it_is_taken_wherever_a_raw_file_is(read, tmp_path, monkeypatch):
    assert len(read(rawx(), "json.raw").bus) == len(read(rawx(), "UPPER.RAWX").bus) == 3
    read(rawx(), "grid.rawx")
    monkeypatch.chdir(tmp_path)
    assert qbt.load_case("grid").name == "grid"
    assert joined_lists(["screen", "--buses", "1", "9.rawx"]) == ["screen", "--buses=1", "9.rawx"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"load": table("ibus p_load", [2, 50])}, r'unknown fields of "load" \(p_load\)'),
        ({"loads": table("ibus pl", [2, 50])}, 'unknown table "loads"'),
        ({"gne": table("name model", ["X", "M"])}, "GNE devices"),
        ({"subswd": table("isub stat", [1, 0])}, "switch in a substation is open"),
    ],
)
def test_warnings(read, tables, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        read(rawx(**tables))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rawx()[:-30], "is JSON, and this is not"),
        (small(), "line 1: a RAWX file is JSON"),
        ("[]", 'lacks the "network"'),
        ("[" * 100_000, "nested too deeply|is JSON"),
        (rawx().replace('"caseid"', '"case"'), 'needs a table "caseid"'),
        (rawx().replace('"zone"', '"bus"'), '"bus" twice'),
        (rawx(load=[]), '"load" needs the arrays'),
        (rawx(load=table("ibus pl pl", [2, 1, 2])), "names a field twice"),
        (rawx(load=table("ibus pl", [2, 1, 2])), "line 5: .*3 values for 2 fields"),
        (rawx(load=table("ibus pl", [2, [1]])), "holds an array"),
        (rawx(load=table("ibus pl", [2, 1], [9, 1])), "line 6: the load is at unknown bus 9"),
        (rawx(load=table("ibus pl", [2, float("nan")])), 'line 5: PL of the load is "NaN"'),
        (rawx(ntermdcconv=table("name ib", ["M", 1])), "belongs to no multi-terminal"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
def test_damaged_files_give_a_case_or_a_qbt_error(read):
    rng = np.random.default_rng(0)
    text = rawx(**{key: value for tables, _ in TWINS.values() for key, value in tables.items()})
    for _ in range(150):
        words = text.split(", ")
        words[rng.integers(len(words))] = rng.choice(["null", "[]", "{}", '""', "true", "-1", "3"])
        with contextlib.suppress(qbt.QbtError):
            assert np.isfinite(read(", ".join(words)).bus).all()
