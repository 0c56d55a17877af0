"""The header of a RAW file: version 36, versions that are too old, titles and the code IC."""

from pathlib import Path

import numpy as np
import pytest

import qbt
from tests.raw_files import public_folder, random_grid, raw_text, small

BUSES = "1,'A',230,3\n2,'B',230,1\n3,'C',230,1"
LINE = "1,2,'1',0.01,0.1,0.02,'NAME'" + ",0" * 16


def version_36(*, droop="", line=LINE + ",1", switch="", motor="", new_sections=True):
    """Write a small case with a record in each of the sections that version 36 added."""

    def new(*sections):
        return list(sections) if new_sections else []

    sections = [
        "GENERAL, THRSHZ=0.0001",
        BUSES,
        "2,'1',1,1,1,50,10,0,0,0,0,1,1,0,0,0,0,'TYPE','NAME'",
        "2,'1',1,0,7,'NAME'",
        *new(droop),
        "1,'1',50,0,999,-999,1.02,0,0,200,0,0.3,0,0,1,1,100,180,0,0,1,1,0,1,0,1,0,1,0,1,' ','G'",
        *new("'SET','A BREAKER'" + ",900" * 12),
        line,
        switch,
        *[""] * 11,
        "2,'1',1,0,1,1.1,0.9,0,0,100,' ',5,'NAME',1,1,5",
        "",
        motor,
        *new("'TYPE','HOMES'", "'NORTH',1,1,100", "'NORTH','B',1,2,0,'1',1,1,1"),
        "1,'STATION',0,0,0.1\n1,'NODE',1,1\n0\n0\n0",
    ]
    return "0, 100, 36, 0, 1, 50\n\n\n" + "".join(f"{text}\n0\n" for text in sections) + "Q\n"


@pytest.fixture
def read(tmp_path):
    def load(text):
        (tmp_path / "a.raw").write_text(text, "utf-8")
        return qbt.load_case(tmp_path / "a.raw")

    return load


@pytest.mark.parametrize("new_sections", [True, False])
def test_version_36(read, new_sections):
    switches = "2,3,'@1',0.001,'SET',1,0,1,2,'ON'\n1,3,'@2',0.002,'SET',0,1,1,2,'OFF'"
    motor = "2,'1',1,1,2,1,1,1,'PUMP',1,1,10,13.8,2,8"
    with pytest.warns(qbt.QbtWarning, match="induction machine"):
        case = read(version_36(switch=switches, motor=motor, new_sections=new_sections))
    np.testing.assert_allclose(case.bus[1, 2:6], [58, 10, 0, 12])
    np.testing.assert_allclose(case.gen[0, [1, 6, 8]], [50, 200, 180])
    np.testing.assert_allclose(case.branch[:, [3, 10]], [[0.1, 1], [0.001, 1], [0.002, 0]])


@pytest.mark.parametrize("rest", [",1,1,1.00,1,1.0", ",1,1,2,1,1.0", ",1,0,1,0.00,1,1.0"])
def test_a_metered_end_is_no_bypass(read, rest):
    assert read(version_36(line=LINE + rest)).branch[0, 3] == 0.1


def test_a_bypassed_branch_and_a_droop_control(read):
    with pytest.warns(qbt.QbtWarning, match="bypassed"):
        assert read(version_36(line=LINE + ",1,1,2,0.00,1,1.0")).branch[0, 3] < 1e-5
    with pytest.warns(qbt.QbtWarning, match="voltage droop"):
        read(version_36(droop="'D',1,2,0,-9,9,0.99,1.01,0.95,1.05"))


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
def test_a_public_case_is_the_same_in_versions_35_and_36():
    folder = public_folder() / "files"
    old, new = (qbt.load_case(folder / f"interpss_texas2k_v{k}.raw") for k in (35, 36))
    np.testing.assert_array_equal(new.branch, old.branch)
    # The two solutions differ in their last digits.
    np.testing.assert_allclose(new.bus, old.bus, atol=2e-4)
    np.testing.assert_allclose(new.gen, old.gen, atol=0.05)


@pytest.mark.parametrize("version", [30, 33, 35])
def test_a_whole_case_that_is_marked_as_a_change(read, version):
    rng = np.random.default_rng(version)
    text = raw_text(random_grid(rng), version, "plain", rng)
    marked, plain = read("1" + text[1:]), read(text)
    for table in "bus", "gen", "branch":
        np.testing.assert_array_equal(getattr(marked, table), getattr(plain, table))


@pytest.mark.parametrize(
    "text",
    [
        small(load="9,'1',1,1,1,5"),
        small(load="3,'1',1,1,1,5"),
        small().replace("230,3", "230,2"),
        "0,100,33\n\n\n0\n2,'1',1,1,1,60\n0\nQ",
    ],
    ids=["unknown bus", "stranded load", "no reference", "only a load"],
)
def test_true_changes_are_refused_as_such(read, text):
    with pytest.raises(qbt.InputError, match=r"IC is 1, .*changes another case"):
        read("1" + text[1:])


def test_a_change_case_without_a_solution_gets_a_warning(read):
    with pytest.warns(qbt.QbtWarning, match="IC is 1, .*read as a whole one"):
        assert len(read("1" + small()[1:]).bus) == 3


VERSION_26 = (
    "0,100\n\n\n1,'A',230,3,0,0,1,1,1.0,0.0,1\n2,'B',230,1,0,0,1,1,1.0,0.0,1\n0\n0\n1,'1'\n0\n"
    "1,2,'1',0,0.1,0,0,0,0,{},0.0,0.0,0.0,0.0,1,0.0,1,1.0\n0\n0\nQ"
)


@pytest.mark.filterwarnings("ignore:.*the header has no version")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 100.0\nA\nB\n1,3,0,0,0,0,1,1.03,0,'N1',20,1\n0\n", "version 23 or older"),
        ("0 100.0\nA\nB\n1 1 5.0 2.0 0 0 1 1.03 0 'N 1' 20 1\n0\n", "version 23 or older"),
        (VERSION_26.format("1.05,0.0"), "line 10: .*version 26 or older"),
        (VERSION_26.format(","), "line 10: .*version 26 or older"),
        (small().replace(", 33, 0, 0, 50", " / PSS/E-27.1"), "this is version 27"),
        (small().replace("33", "37"), "this is version 37"),
        (small(load="9,'1'").replace(" 33,", ","), "33 was a guess.*older than 29"),
        (small().replace("\n\n\n", "\nTITLE\n", 1), "line 3: a title line is missing"),
        (small().replace("\n\n\n", "\n", 1), "line 2: a title line is missing"),
        (small().replace("\n\n\n", "\n\n", 1).replace(",", " "), "a title line is missing"),
        (small().replace("\n\n\n", "\nA\nB\nC\n", 1), "line 4: .*a title too many"),
        (small().split("\n", 3)[3], "line 1: this is not the header"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)


@pytest.mark.parametrize("titles", ["\n", "\nONE\n"])
def test_system_wide_data_show_where_the_titles_end(read, titles):
    case = read(version_36().replace("\n\n\n", titles, 1))
    assert case.bus[:, 0].tolist() == [1, 2, 3]


def test_a_title_may_read_like_the_end_of_the_system_data(tmp_path):
    """Before version 34 there are no such data, so the line is the second title."""
    lines = (Path(__file__).parents[3] / "cases" / "three_area.raw").read_text().splitlines()
    assert lines[0].split(",")[2].strip() == "33"
    lines[2] = "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"
    (tmp_path / "a.raw").write_text("\n".join(lines))
    assert (qbt.load_case(tmp_path / "a.raw").bus == qbt.load_case("three_area.raw").bus).all()
