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


def test_matpower_cases_take_them_too(read):
    m = read(ROUND.replace("1 'G", "400 'G") + "10 'GENCLS' 1 3 0 /", five_bus())
    np.testing.assert_allclose([m.reactance, m.inertia], [[np.nan, 0.26, np.nan], [3, 4, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROUND + "2 'GENCLS' 1 3 0 /", "line 4: a record matches no generator"),
        (ROUND * 2, "line 4: .*second machine model"),
        (ROUND + "1 'GENXYZ' G2 1 2 /", "line 4: .*does not know"),
        (ROUND.replace("4.0", "800"), "MW·s"),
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
