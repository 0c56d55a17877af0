"""Reactive limits, remote regulation and the sharing of power among units."""

from dataclasses import replace

import numpy as np
import pytest

import qbt
from qbt.cli._grid_options import GridOptions

PG, QG, QMAX, QMIN, VG, VM = 1, 2, 3, 4, 5, 7
LINES = [(1, 4, 0.03), (2, 5, 0.06), (3, 5, 0.09), (4, 5, 0.08), (5, 6, 0.07), (4, 6, 0.1)]


def unit(bus, name=1, *, p=40, q=0, limits=(-9999, 9999), vs=1.02, ireg=0, mbase=200, **more):
    percent, most = more.get("percent", 100), more.get("most", 9999)
    return (
        f"{bus},'{name}',{p},{q},{limits[1]},{limits[0]},{vs},{ireg},{mbase},0,0.3,0,0,1,1,"
        f"{percent},{most},0,1,1,0,1,0,1,0,1,{more.get('wind', '0,1')}"
    )


@pytest.fixture
def grid(tmp_path):
    """Return a function that reads a grid with a swing bus 1, plants at 2 and 3, and two loads."""

    def read(*units, types=(3, 2, 2, 1, 1, 1), lines=LINES, load=1, stored=None):
        voltages = [(1, 0)] * len(types) if stored is None else stored.bus[:, 7:9]
        buses = [
            f"{k + 1},'',230,{kind},1,1,1,{vm:.6f},{va:.5f}"
            for k, (kind, (vm, va)) in enumerate(zip(types, voltages, strict=True))
        ]
        loads = [f"5,'1',1,1,1,{90 * load},{40 * load}", f"6,'1',1,1,1,{70 * load},{30 * load}"]
        branches = [f"{a},{b},'1',{x / 10},{x}" for a, b, x in lines]
        sections = [buses, loads, [], [unit(1, mbase=900), *units], branches]
        text = "".join("\n".join([*rows, "0\n"]) for rows in sections)
        (tmp_path / "a.raw").write_text(f"0,100,33,0,0,60\n\n\n{text}Q\n")
        return qbt.load_case(tmp_path / "a.raw")

    return read


def solve(case, **options):
    """Solve, and check with Ohm's law that the dispatch and the voltages belong together."""
    solved = qbt.power_flow(case, **options)
    V = solved.bus[:, VM] * np.exp(1j * np.deg2rad(solved.bus[:, 8]))
    left = -(solved.bus[:, 2:4] @ [1, 1j])
    np.add.at(left, solved.gen[:, 0].astype(int) - 1, solved.gen[:, 1:3] @ [1, 1j])
    for a, b, r, x in solved.branch[:, :4]:
        ends = [int(a) - 1, int(b) - 1]
        left[ends] -= 100 * V[ends] * np.conj((V[ends] - V[ends[::-1]]) / (r + 1j * x))
    np.testing.assert_allclose(left, 0, atol=1e-4)
    return solved


@pytest.mark.parametrize(
    ("large", "small"),
    [
        ({"limits": (-90, 135), "mbase": 270}, {"limits": (-10, 15), "mbase": 30}),
        ({"limits": (-90, 135), "mbase": 100}, {"limits": (-10, 15), "mbase": 100}),
        ({"mbase": 270}, {"mbase": 30}),
        ({"limits": (-999, 999), "mbase": 270}, {"limits": (-999, 999), "mbase": 30}),
        ({"mbase": 100, "most": 270}, {"mbase": 100, "most": 30}),
        ({"mbase": 270, "q": -50}, {"mbase": 30, "q": 25}),
    ],
)
def test_units_share_by_range_or_rating(grid, large, small):
    gen = solve(grid(unit(2, **large), unit(2, 2, p=4, **small))).gen
    assert gen[1, QG] == pytest.approx(9 * gen[2, QG]) and gen[2, QG] > 1


def test_a_unit_without_limits_gives_what_its_neighbour_cannot(grid):
    solved = solve(grid(unit(2, mbase=20, p=1), unit(2, 2, limits=(-2, 2)), load=0.5))
    assert solved.gen[2, QG] <= 2 and solved.bus[1, VM] == pytest.approx(1.02)


def test_the_swing_bus_shares_active_power_by_rating(grid):
    gen = solve(grid(unit(1, 2, p=5, mbase=100))).gen
    assert gen[0, PG] - 40 == pytest.approx(9 * (gen[1, PG] - 5))


@pytest.mark.parametrize(("vs", "limit"), [(1.06, 10), (0.9, -5)])
def test_a_unit_at_its_limit_acts_as_a_fixed_injection(grid, vs, limit):
    case = grid(unit(2, limits=(-5, 10), vs=vs, mbase=60))
    solved = solve(case)
    tables = {"baseMVA": 100, "bus": case.bus.copy(), "gen": case.gen[:1], "branch": case.branch}
    tables["bus"][1, 1:4] = 1, -40, -limit
    np.testing.assert_allclose(solved.bus[:, 7:9], qbt.power_flow(tables).bus[:, 7:9], atol=1e-7)
    assert solved.gen[1, QG] == pytest.approx(limit)
    with pytest.warns(qbt.QbtWarning, match=r"1 unit\(s\).*unit 1 at bus 2.*q_limits=True"):
        assert solve(case, q_limits=False).bus[1, VM] == pytest.approx(vs)


def test_a_unit_leaves_its_limit_when_its_opponent_reaches_one(grid):
    solved = solve(grid(unit(2, limits=(-10, 10), vs=1.15), unit(3, limits=(-15, 80), vs=1.0)))
    assert solved.gen[1, QG] == pytest.approx(10)
    assert solved.bus[2, VM] == pytest.approx(1.0) and solved.gen[2, QG] > -15


def test_limits_that_leave_no_solution_or_make_no_sense(grid):
    case = grid(unit(2, limits=(0, 5), mbase=2000), load=4)
    with pytest.raises(qbt.ConvergenceError, match=r"reactive limits.*bus 2.*q_limits=False"):
        qbt.power_flow(case)
    assert solve(case, q_limits=False).bus[1, VM] == pytest.approx(1.02)
    with pytest.raises(qbt.InputError, match="bus 2 has a lower reactive limit above"):
        qbt.power_flow(grid(unit(2, limits=(5, -5))))
    with pytest.raises(qbt.InputError, match="q_limits must be"):
        qbt.power_flow(case, q_limits="no")


@pytest.mark.parametrize(
    ("wind", "vs", "mvar"), [("2,0.8", 1.2, 30), ("2,0.8", 0.8, -30), ("3,-0.8", 1.2, -30)]
)
def test_a_power_factor_sets_a_wind_units_limits(grid, wind, vs, mvar):
    assert solve(grid(unit(2, vs=vs, wind=wind))).gen[1, QG] == pytest.approx(mvar)


@pytest.mark.parametrize("q_limits", [False, True])
def test_plants_hold_a_remote_bus_in_their_proportions(grid, q_limits):
    case = grid(unit(2, ireg=5, vs=1.01, percent=75), unit(3, ireg=5, vs=1.01, percent=25))
    solved = solve(case, q_limits=q_limits)
    assert solved.bus[4, VM] == pytest.approx(1.01)
    assert solved.gen[1, QG] == pytest.approx(3 * solved.gen[2, QG])
    np.testing.assert_allclose(qbt.power_flow(solved).gen, solved.gen, atol=1e-5)


def test_a_remote_bus_is_held_until_all_its_plants_are_at_a_limit(grid):
    first = unit(2, ireg=5, vs=1.01, limits=(0, 10))
    solved = solve(grid(first, unit(3, ireg=5, vs=1.01)))
    np.testing.assert_allclose([solved.bus[4, VM], solved.gen[1, QG]], [1.01, 10], atol=1e-6)
    solved = solve(grid(first, unit(3, ireg=5, vs=1.01, limits=(0, 20))))
    np.testing.assert_allclose(solved.gen[1:, QG], [10, 20], atol=1e-5)
    assert solved.bus[4, VM] < 1


def test_a_remote_bus_may_have_a_plant_of_its_own(grid):
    solved = solve(grid(unit(2, ireg=5), unit(5), types=(3, 2, 1, 1, 2, 1)))
    assert solved.bus[4, VM] == pytest.approx(1.02)
    assert solved.gen[1, QG] == pytest.approx(solved.gen[2, QG])


@pytest.mark.parametrize(("ireg", "message"), [(1, "type 1 or 2"), (77, "IREG"), (6, "behind")])
def test_a_bus_that_cannot_be_regulated(grid, ireg, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        solved = solve(grid(unit(2, ireg=ireg, vs=1.03), unit(3, ireg=5, vs=1.0)))
    np.testing.assert_allclose(solved.bus[[1, 4], VM], [1.03, 1.0])


@pytest.mark.parametrize(("other", "ratio"), [(1, 30), (2, 9)])
def test_plants_that_a_tie_joins_share_by_rating(grid, other, ratio):
    lines = [*LINES[:2], (3, other, 0), *LINES[3:]]
    gen = solve(grid(unit(2, mbase=270), unit(3, p=4, mbase=30), lines=lines)).gen
    assert gen[other - 1, QG] == pytest.approx(ratio * gen[2, QG])


def test_a_solved_file_keeps_its_state_unless_limits_are_asked_for(grid):
    free = solve(grid(unit(2)))
    total = free.gen[1, QG]
    units = unit(2, p=30, q=total - 1, limits=(0, 20), ireg=6), unit(2, 2, p=10, q=1, limits=(0, 5))
    case = grid(*units, stored=free)
    np.testing.assert_allclose(solve(case).gen[1:, QG], [total - 1, 1], atol=1e-2)
    np.testing.assert_allclose(solve(case, q_limits=True).gen[1:, QG], [20, 5], atol=1e-5)


def test_a_unit_at_a_load_bus_is_left_out_unless_the_stored_voltages_show_it(grid):
    types = (3, 1, 2, 1, 1, 1)
    without, running = solve(grid(unit(3))), solve(grid(unit(3), unit(2)))
    units = unit(3), unit(2, q=running.gen[2, QG])
    for stored, message, wanted in (
        (None, "left out", without),
        (without, "left out", without),
        (running, "feeds in", running),
    ):
        with pytest.warns(qbt.QbtWarning, match=f"type 1; it .*{message}"):
            case = grid(*units, types=types, stored=stored)
        assert solve(case).gen[0, PG] == pytest.approx(wanted.gen[0, PG], abs=1e-2)


def test_a_unit_far_beyond_its_rating_is_named(grid):
    with pytest.warns(qbt.QbtWarning, match="unit G at bus 2.*rating of 20 MVA"):
        qbt.power_flow(grid(unit(2, "G", p=10, mbase=20, vs=1.05)))


@pytest.mark.parametrize("name", ["case39", "case118", "case300"])
def test_each_unit_holds_its_voltage_or_is_at_the_limit_that_explains_why_not(name):
    solved = qbt.power_flow(name, q_limits=True)
    bus = solved.bus[solved.rows(solved.gen[:, 0])]
    gen, error = solved.gen[bus[:, 1] == 2], (bus[:, VM] - solved.gen[:, VG])[bus[:, 1] == 2]
    assert abs(error).max() > 1e-5
    np.testing.assert_allclose(gen[:, QG], gen[:, QG].clip(gen[:, QMIN], gen[:, QMAX]), atol=1e-5)
    np.testing.assert_allclose(gen[error < -1e-9, QG], gen[error < -1e-9, QMAX], atol=1e-5)
    np.testing.assert_allclose(gen[error > 1e-9, QG], gen[error > 1e-9, QMIN], atol=1e-5)


def test_the_choice_reaches_the_swing_model():
    limited = qbt.power_flow("case118", q_limits=True)
    gen = limited.gen.copy()
    gen[:, VG] = limited.bus[limited.rows(gen[:, 0]), VM]
    wanted = qbt.swing_model(replace(qbt.load_case("case118"), gen=gen)).angles
    assert abs(qbt.swing_model("case118").angles - wanted).max() > 1e-3
    for model in qbt.swing_model(limited), GridOptions(q_limits=True).build("case118"):
        np.testing.assert_allclose(model.angles, wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "mvar"),
    [
        ("30.0,2,15.0", 30),
        ("30", 30),
        (",2,15.0", 0),
        (",30.0,2,15.0", 30),
        ("'  ',30.0,2,15.0,1,5", 30),
        ("0,30.0,2,15.0", 30),
        ("SVC,30.0", 30),
        ("100.0,'',30.0,2,15.0", 30),
        ("100.0,,30.0,2,15.0", 30),
    ],
)
def test_the_layouts_of_a_switched_shunt_in_version_29(tmp_path, fields, mvar):
    (tmp_path / "a.raw").write_text(
        "0,100,29\n\n\n1,'A',230,3\n2,'B',230,1\n0\n0\n1,'1'\n0\n1,2,'1',0,0.1\n0\n0\n0\n0\n0\n"
        f"1,1,1.1,0.9,0,-7.0,1,-7.0\n2,1,1.1,0.9,0,{fields}\n0\nQ\n"
    )
    assert qbt.load_case(tmp_path / "a.raw").bus[:, 5].tolist() == [-7, mvar]
