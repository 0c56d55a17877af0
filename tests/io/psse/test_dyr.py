"""Machines from DYR files."""

import numpy as np
import pytest

import qbt
from qbt.io._machines import Tally, read_machines
from tests.grids import five_bus
from tests.raw_files import small

ROUND = "1 'GENROU' 1 7 0.03 0.5 0.05\n 4.0 1.5 1.8 1.7 0.26D0\n 0.5 0.2 0.1 0 0 / a comment\n"


@pytest.fixture
def read(tmp_path):
    def load(text, case=None):
        (tmp_path / "a.raw").write_text(small(gen="1,'G2',0,0,9,-9,1.02,0,50,0,0.2,0,0.1"))
        (tmp_path / "a.dyr").write_text(text)
        case = qbt.load_case(case or tmp_path / "a.raw")
        return read_machines(case, tmp_path / "a.dyr", governors=["TGOV1"])

    return load


@pytest.mark.parametrize(
    ("text", "reactance"),
    [
        (ROUND, 0.13),
        (ROUND.replace("'GENROU' 1", ",\"genroe\",'1 ',"), 0.13),
        (
            ROUND.replace("'GENROU' 1", "'USRMDL' 1 'GENTPJU1' 1 1 0 15 6 0").replace("/", "0 /"),
            0.13,
        ),
        ("1 'GENSAL' 1 7 0.03 0.05 4 1.5 1.1 0.7 0.26 0.2 0.1 0 0/", 0.13),
        ("1 GENCLS 1 4 1.5 /", 0.15),
    ],
)
def test_machines_come_to_the_system_base(read, text, reactance):
    m = read(text)
    found = m.reactance[0], m.inertia[0], m.damping[0], m.resistance[0], m.rating[0]
    np.testing.assert_allclose(found, [reactance, 8, 3, 0.002, 200])
    assert m.netted_models == (Tally("no record", 1, 50),)


def test_infinite_bus_step_up_transformer_and_other_records(read):
    others = "1 'TGOV1' 1 .05 .5 1 0 2 7 0 /\n1 'SEXS' 1 1 2 /\nLine 'Toggle' L_8 2.0 /\n"
    m = read(ROUND + others + "1 'GENCLS' g2 0 0 /")
    assert (m.infinite.tolist(), m.netted.any(), m.detailed) == ([False, True], False, 1)
    assert m.reactance[1] == pytest.approx((0.2 + 0.1) * 2)
    assert m.unused == (Tally("SEXS", 1, 200), Tally("TOGGLE", 1, 0))
    assert m.governors[0].values == (0.05, 0.5, 1, 0, 2, 7, 0)
    assert m.governors[0].place.endswith("a.dyr, line 4")


def test_every_record_of_a_unit_is_kept_with_its_step_up_transformer(read):
    m = read("1 'SEXS' 1 1 2D0 /\n" + ROUND + "1 'GENCLS' g2 3 0 /")
    assert [record.model for record in m.devices[0]] == ["SEXS", "GENROU"]
    assert m.devices[0][0].cells == ("1", "2D0")
    np.testing.assert_allclose([m.step_up, m.ratio], [[0, 0.2j], [1, 1]])


@pytest.mark.parametrize(
    "other",
    [
        "1 'USRMDL' G2 'REGCAU1' 101 1 1 1 3 4 0 0.02 /",
        "1 'USRMSC' 'VTGTPAT' 512 0 3 1 0 1 1 1 '1' 0.9 /",
        "7 'RUNBK' 1 'DCLINE1' 0.5 /",
        "1 'CLODBL' G2 10 20 /",
        "/ 1 'SEXS' G2 1 2 /",
    ],
)
def test_names_among_values_and_other_models_pass_quietly(read, other):
    assert read(f"{other}\n{ROUND}").netted.tolist() == [False, True]


@pytest.mark.parametrize(
    ("second", "wanted"),
    [("0 0", (0, 0)), ("0 ''", (0, 0)), (",,,", (0, 0)), ("1 'L '", (1, 0)), ("1 '2'", (1, 2))],
)
def test_the_second_machine_of_a_steam_turbine_may_have_any_identifier(tmp_path, second, wanted):
    (tmp_path / "a.raw").write_text(small())
    (tmp_path / "a.dyr").write_text(f"{ROUND}1 'IEEEG1' 1 {second} 20 {'0.5 ' * 19}/")
    m = read_machines(qbt.load_case(tmp_path / "a.raw"), tmp_path / "a.dyr", governors=["IEEEG1"])
    assert m.governors[0].values == (*wanted, 20, *[0.5] * 19)


def test_matpower_cases_take_them_too(read):
    m = read(ROUND.replace("1 'G", "400 'G") + "10 'GENCLS' 1 3 0 /", five_bus())
    np.testing.assert_allclose([m.reactance, m.inertia], [[np.nan, 0.26, np.nan], [3, 4, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROUND + "2 'GENCLS' 1 3 0 /", "line 4: a record matches no generator"),
        (ROUND * 2, "line 4: .*second machine model"),
        (ROUND + "1 'GENXYZ' G2 1 2 /", "line 4: .*does not know"),
        (ROUND + "1 'CGEN1' G2 1 2 /", "line 4: .*does not know .*CGEN1"),
        (ROUND + "1 'SEXS' G2 1 /\n1 'MYROTOR' G2 1 2 /", "line 5: .*does not know .*MYROTOR"),
        (ROUND + "1 'USRMDL' G2 'MINE' 1 1 0 1 1 0 4 /", "line 4: .*does not know .*MINE"),
        (ROUND + "1 'SEXS' G2 1 2 /", "line 4: .*controls but no machine"),
        (ROUND + "1 'SEXS' 1 1 / 1 'GENCLS' G2 3 0 /", "line 4: the GENCLS .*follows a slash"),
        (ROUND + "// 1 'SEXS' 1 0.1 10\n 0.05 0 /", "line 5: .*comment on line 4"),
        ("@! 1 'SEXS' 1 0.1 10\n 1 2\n 5 /\n" + ROUND, "line 2: .*comment on line 1"),
        (ROUND.replace("4.0", "800"), "MW·s"),
        (ROUND.replace("4.0", "0.02"), "H is below 0.1 s"),
        (ROUND.replace("1.8 1.7 0.26", "0.26 1.7 1.8"), "above Xd"),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no synchronous machine"),
        (ROUND.replace("4.0", "0"), "line 1: .*inertia H"),
        (ROUND.replace("4.0", "4.O"), 'value 5 of GENROU is "4.O"'),
        (ROUND.replace("4.0", ""), "13 values, but needs 14"),
        ("1 'SEXS' 1 1 2\n" + ROUND, "line 1: .*no closing slash"),
        ("1 'SEXS' 1 1 2 " + ROUND, "line 1: .*no closing slash.* GENROU on line 1"),
        ("1 'SEXS' 1 1 2" + ROUND, "no closing slash"),
        ("1 SEXS 1 1 2 1 gencls 1 4 0 /", "no closing slash"),
        ("1 'OWN' 1 1 2 1\n'TGOV1' 1 0.05 /", "line 1: .*TGOV1 on line 2"),
        ("1 'USRMDL' 1 'OWN' 4 0 0 1 1 0 5 1 'TGOV1' 1 0.05 /", "no closing slash"),
        ("1 'SEXS' 1 1 2 1 'USRMDL' 1 'OWN' 1 1 0 1 1 0 4 /", "no closing slash"),
        ("1 'SEXS' 1 1 2 1 'OTHER' 1 3 /", "no closing slash"),
        ("1 'CGEN1' 1 4 2 /\n1 'TGOV1' 1 0.05 /", "line 1: unknown machine model CGEN1.*GENROU"),
        (ROUND.replace("GENROU", "GNEROU"), "unknown machine model GNEROU"),
        ("1 'REGCA1' 1 0 1 /", r"only converters .*\(REGCA1\)"),
        (ROUND[:40], "cut off"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)


def test_the_bundled_pair_opens_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = qbt.load_case("three_area.raw")
    np.testing.assert_allclose(qbt.power_flow(case).bus[:, 7:9], case.bus[:, 7:9], atol=1e-4)
    m = read_machines(case, "three_area.dyr", governors=["TGOV1", "HYGOV", "GAST", "IEEEG1"])
    assert (m.detailed, len(m.governors), m.netted_models) == (8, 8, (Tally("REGCA1", 1, 220),))
    (tmp_path / "three_area.raw").write_text(small())
    assert len(qbt.load_case("three_area.raw").bus) == 3
