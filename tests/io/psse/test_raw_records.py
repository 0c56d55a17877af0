"""Each kind of RAW record against numbers worked out from the format, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest

import qbt
from qbt.grid.network._power_flow import admittances, topology
from tests.raw_files import small

DC = "'LINK',1,10,{},500\n2,2,20,15,0,0,230\n1,2,20,15,0,0,230"
VSC = "'VSC',1,0\n1,1,1,300,1,1000\n2,2,2,20,0.8,500"


@pytest.fixture
def read(tmp_path):
    def load(text):
        (tmp_path / "a.raw").write_text(text, "utf-8")
        return qbt.load_case(tmp_path / "a.raw")

    return load


def stored(text, solved):
    """Write the solved voltages of the first two buses, and the slack's output, into the text."""
    for name, row in zip(("'A',230,3", "'B',230,1"), solved.bus, strict=False):
        text = text.replace(name, f"{name},1,1,1,{row[7]:.5f},{row[8]:.4f}")
    return text.replace("1,'1',50,0,", f"1,'1',{solved.gen[0, 1]:.3f},{solved.gen[0, 2]:.3f},")


def test_loads_follow_the_solved_voltage_and_solving_again_changes_nothing(read):
    solved = qbt.power_flow(read(small(load="2,'2',1,1,1,0,0,30,8,20,-6")))
    v = solved.bus[1, 7]
    wanted = [50 + 30 * v + 20 * v**2, 10 + 8 * v + 6 * v**2]
    np.testing.assert_allclose([solved.bus[1, 2:4], -solved.branch[0, 15:17]], [wanted] * 2)
    again = qbt.power_flow(solved)
    for table in "bus", "gen", "branch":
        np.testing.assert_allclose(getattr(again, table), getattr(solved, table), atol=1e-9)
    bus = solved.bus.copy()
    bus[1, 2:4] = 0
    assert abs(qbt.power_flow(replace(solved, bus=bus)).gen[0, 1]) < 1e-5


def test_solved_files_hold_their_stored_voltage_and_others_vs(read):
    solved = qbt.power_flow(read(small()))
    assert solved.bus[0, 7] == pytest.approx(1.02)
    text = stored(small(), solved).replace("-999,1.02", "-999,1.05")
    assert qbt.power_flow(read(text)).bus[0, 7] == pytest.approx(1.02)
    assert qbt.power_flow(read(text.replace("0.01,0.1", "0.01,0.3"))).bus[0, 7] == 1.05


@pytest.mark.parametrize(
    ("code", "angle", "table", "factor"),
    [(0, 0, "0.9,0.8,1.1,1.2", 1.1), (3, 10, "-20,2,0,1,20,3", 2), (3, 30, "-20,2,20,3,0,0", 3)],
)
def test_impedance_correction(read, code, angle, table, factor):
    record = f"2,3,0\n0,0.1\n1.05,0,{angle},0,0,0,{code},0,1.1,0.9,1.1,0.9,33,7\n1"
    case = read(small(transformer=record, correction=f"7,{table}"))
    assert case.branch[1, 3] == pytest.approx(0.1 * factor)


@pytest.mark.parametrize(("version", "node"), [(34, ""), (35, "0,")])
def test_complex_correction_over_two_lines_and_switching_devices(read, version, node):
    record = f"0\n2,3,0\n0,0.1\n1,0,45,{'0,' * 12}3,0,{node}0,0,0,0,33,7\n1"
    table = "7" + "".join(f",{t},1,0" for t in range(-10, 50, 10)) + "\n50,2,1,0,0,0"
    text = small(transformer="1,2,'@1',0.001\n" + record, correction=table)
    case = read(text.replace("100, 33", f"100, {version}"))
    np.testing.assert_allclose(case.branch[1:, 2:4], [[0, 0.001], [-0.05, 0.15]])
    assert case.circuits() == ("1", "@1", "1")


def test_a_branch_without_impedance_stays_a_branch(read):
    case = qbt.power_flow(read(small(branch="2,3,'Z',0,0", load="3,'1',1,1,1,100,10")))
    np.testing.assert_allclose(case.bus[1, 7:9], case.bus[2, 7:9], atol=1e-4)
    assert case.branch[1, 13] == pytest.approx(100)


def test_end_shunts_follow_their_rows(read):
    case = read(small(branch="2,1,'B',0,0.5,0,0,0,0,0.1,0.2,0.3,0.4"))
    changed = qbt.load_case(replace(case, branch=case.branch[[1]]))
    _, Yf, Yt = admittances(changed, topology(changed))
    np.testing.assert_allclose(
        [Yf.toarray(), Yt.toarray()], [[[2j, 0.1 - 1.8j]], [[0.3 - 1.6j, 2j]]]
    )
    assert replace(case, branch=case.branch[[1, 0, 1]]).circuits() == ("B", "1", "B_2")
    with pytest.raises(qbt.InputError, match="keep that column"):
        qbt.load_case(replace(case, branch=case.branch[:, :13]))


@pytest.mark.parametrize(
    ("records", "loads"),
    [
        ({"dc": DC.format(-100)}, [-100, 150.4]),  # 0.2 kA through 10 Ω
        ({"dc": DC.format(200).replace("K',1", "K',2")}, [-100, 150.4]),
        ({"vsc": VSC}, [21.5, 30]),
        ({"facts": "'F',1,2,1,15,5"}, [15, 35]),
        ({"induction": "2,'1',1,1,2,1,1,1,1,1,10,13.8,2,8"}, [0, 58]),
        ({"multi": f"'M',2,0,0,1,1\n1{',1' * 11},500\n2{',1' * 11},-30"}, [30, 20]),
    ],
)
def test_devices_are_fixed_injections(read, records, loads):
    with pytest.warns(qbt.QbtWarning, match=r"line \d+: 1 .* fixed injections, 1 by schedule"):
        np.testing.assert_allclose(read(small(**records)).bus[:2, 2], loads)


def test_devices_draw_what_the_stored_solution_shows(read):
    solved = qbt.power_flow(read(small(load="2,'2',1,1,1,0,-25")))
    with pytest.warns(qbt.QbtWarning, match='FACTS device.*"STATCOM".*as the stored'):
        case = read(stored(small(facts="'STATCOM',2,0,1"), solved))
    np.testing.assert_allclose(qbt.power_flow(case).bus[:, 7:9], solved.bus[:, 7:9], atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (small(gen="1,'1'"), "line 12: a generator repeats"),
        (small(gen="2,'1'"), "line 12: .*type 1"),
        (small(gne="'X','M',1,2,1,0,0\n1,1,2\n0"), r"GNE devices \(X\)"),
        (small(transformer="2,3,0\n0,0.1\n1" + ",0" * 12 + ",4\n1"), "line 17: TAB names"),
        (small().replace(" 33,", ","), "no version"),
        (small().replace("0, 50\n", "0, 314\n"), "50 Hz"),
        ("\n".join(small().split("\n")[:17]), "cut off"),
        (small().replace("1.02,0", "1.02,2"), "line 11: .*regulates another bus"),
    ],
    ids=lambda value: value[:20],
)
def test_warnings(read, text, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (small().replace("33", "28"), "versions 29 to 36"),
        (small().replace("50,10", "5O,10"), 'line 8: PL of the load is "5O"'),
        (small().replace("50,10", "nan,10"), "line 8: PL"),
        (small().replace("'B'", "'B"), "line 5: a quote"),
        (small(bus="2,'D'"), "line 7: the bus 2 is repeated"),
        (small(load="9,'1'"), "line 9: the load is at unknown bus 9"),
        (small(branch="1,2,'2',0.1"), "line 14: the branch has no X"),
        (small(transformer="2,3,0,'1',4\n0,0.1\n1\n1"), "line 15: .*CW 4"),
        (small(transformer="2,3,0,'1',2\n0,0.1\n1\n1").replace("115", "0"), "no base voltage"),
        (small(facts="'F',1,2,4"), "known only from a solution"),
        ("\n".join(small().split("\n")[:13]), "line 13: .*cut off"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)
