"""The blocks against their transfer functions, and what tracing and the start make of them."""

import numpy as np
import pytest
import scipy.signal

import qbt
from qbt.grid.devices import _blocks as b
from qbt.grid.devices._tracing import trace
from tests.grid.devices.bench import respond, started

T = np.linspace(0, 2, 41)


def step(size, level=0.0):
    return lambda t: level + (size if t > 0 else 0.0)


@pytest.mark.parametrize(
    ("block", "above", "below"),
    [
        (lambda u: b.lag(u, 0.3), [1], [0.3, 1]),
        (lambda u: b.lead_lag(u, 0.1, 0.4), [0.1, 1], [0.4, 1]),
        (lambda u: b.lead_lag(u, 0.1, 0.0), [1], [1]),
        (lambda u: b.washout(u, 2.0, 0.5), [2, 0], [0.5, 1]),
        (lambda u: b.second_order(u, (0.1, 0.02), (0.3, 0.05)), [0.02, 0.1, 1], [0.05, 0.3, 1]),
        (lambda u: b.second_order(u, (0.1, 0.0), (0.3, 0.0)), [0.1, 1], [0.3, 1]),
        (lambda u: b.pi(u, 2.0, 3.0), [2, 3], [1, 0]),
    ],
)
def test_step_responses(block, above, below):
    found = respond(lambda unit: block(unit.speed), [], T, {"speed": step(1.0)})
    np.testing.assert_allclose(found[1:], scipy.signal.step((above, below), T=T)[1][1:], atol=1e-5)


@pytest.mark.parametrize("moving", [False, True])
def test_a_limited_state_does_not_wind_up(moving):
    def model(unit):
        return b.integrator(unit.speed, (-1.0, 0.5 * unit.voltage if moving else 0.5))

    found = respond(model, [], T, {"speed": lambda t: np.sign(t * (1 - t))}, output=0.0)
    wanted = np.where(T <= 1, np.minimum(T, 0.5), 1.5 - T)
    np.testing.assert_allclose(found, wanted, atol=1e-3 if moving else 1e-5)


@pytest.mark.parametrize(("u", "wanted"), [(0.1, 2 / 11), (1.0, 1.0), (-1.0, -1.0)])
def test_a_loop_with_no_state_is_solved_with_its_limits(u, wanted):
    def model(unit):
        y = b.feedback()
        return y.close(b.limit(20 * (unit.speed - 0.5 * y), -1.0, 1.0))

    assert respond(model, [], T[:2], {"speed": step(u)})[1] == pytest.approx(wanted)


def test_a_nonlinear_loop_is_refused():
    def model(unit):
        y = b.feedback()
        return y.close(unit.speed - y * y)

    with pytest.raises(qbt.InputError, match=r"a record: .*nonlinear loop"):
        started(model, [], {})


def test_the_start_finds_the_set_point_and_moves_a_limit_that_is_passed():
    def model(unit, K, VMAX):
        return b.lag(K * (unit.reference() - unit.voltage), 0.1, (None, VMAX))

    rest = started(model, [50, 1.5], {"voltage": 1.02}, output=2.0)
    assert rest.reference[0] == pytest.approx(1.06)
    assert [(m.name, m.limit, round(m.start, 9)) for m in rest.moved] == [("VMAX", 1.5, 2.0)]
    found = respond(model, [50, 1.5], T, {"voltage": step(-0.1, 1.02)}, output=2.0)
    np.testing.assert_allclose(found, 2.0)


def test_records_split_where_their_structure_differs_and_a_wrong_one_is_named():
    def model(unit, TA):
        return b.lag(unit.speed, TA)

    def traced(*values):
        places = [f"line {k}" for k in range(len(values))]
        return trace("M", model, b.Unit(), np.array(values)[:, None], {}, places)

    groups = {len(device.states): device.units.tolist() for device in traced(0.1, 0.0, 0.2)}
    assert groups == {1: [0, 2], 0: [1]}
    with pytest.raises(qbt.InputError, match="line 1: in this M, TA must not be negative"):
        traced(0.1, -1.0)


def test_saturation_passes_through_its_two_points():
    def model(unit):
        return b.quadratic_saturation(unit.voltage, 3.0, 0.1, 4.0, 0.3)

    found = respond(model, [], np.array([0.0, 3, 4]), {"voltage": lambda t: t})
    np.testing.assert_allclose(found, [0, 0.3, 1.2])
