"""Each stabilizer against its transfer function in SciPy, with inputs that reach its limits."""

from functools import reduce

import numpy as np
import pytest
import scipy.signal

import qbt
from qbt.grid.devices._stabilizers import STABILIZERS
from tests.grid.devices.bench import respond, started
from tests.grid.devices.samples_stabilizers import SAMPLES

T = np.linspace(0, 2, 2001)


def step(start, size, ripple):
    """A quick step, with a swing of 1 Hz on it."""
    return lambda t: start + size * (1 - np.exp(-15 * t)) + ripple * np.sin(2 * np.pi * t)


INPUTS = {
    "speed": step(0, 0.002, 0.012),
    "power": step(0.8, 0.05, -0.3),
    "mechanical": step(0.8, -0.02, 0),
    "voltage": step(1.0, -0.02, 0.15),
    "v_d": step(0.6, 0.1, 0.05),
    "v_q": step(0.8, 0, 0),
}
SPEED, POWER, MECHANICAL, VOLTAGE, V_D, V_Q = (signal(T) for signal in INPUTS.values())


def through(u, above, below):
    """The response from rest to a product of polynomials over another, in ascending powers."""
    above, below = (
        np.trim_zeros(reduce(np.convolve, factors, [1.0]), "b")[::-1] for factors in (above, below)
    )
    steady = above[-1] / below[-1] * u[0]
    if len(below) == 1:
        return above[0] / below[0] * u
    return steady + scipy.signal.lsim((above, below), u - u[0], T)[1]


def lead_lags(u, *times):
    pairs = [pair for pair in zip(times[::2], times[1::2], strict=True) if pair[1]]
    return through(u, [[1, lead] for lead, _ in pairs], [[1, lag] for _, lag in pairs])


def washout(u, above, below):
    return through(u, [[0, above] if above else [1]], [[1, below]])


def measured(code):
    if code == 2:
        slip = washout(np.arctan2(V_D, V_Q), 1, 1 / 30) / (120 * np.pi)
        return lead_lags(SPEED, 0, 1 / 30) - slip
    if code == 6:
        return washout(VOLTAGE, 1, 0.02)
    return {0: 0 * T, 1: SPEED, 3: POWER, 4: MECHANICAL - POWER, 5: VOLTAGE}[code]


def inside(voltage, low, high):
    return (voltage >= (low or -np.inf)) & (voltage <= (high or np.inf))


def ieeest(code, _, A1, A2, A3, A4, A5, A6, T1, T2, T3, T4, T5, T6, KS, high, low, VCU, VCL):
    notched = through(measured(code), [[1, A5, A6]], [[1, A1, A2], [1, A3, A4]])
    free = KS * washout(lead_lags(notched, T1, T2, T3, T4), T5, T6)
    return free, np.clip(free, low, high) * inside(VOLTAGE, VCL, VCU)


def st2cut(code1, _, code2, __, K1, K2, T1, T2, T3, T4, *rest):
    *times, high, low, VCU, VCL = rest
    total = K1 * lead_lags(measured(code1), 0, T1) + K2 * lead_lags(measured(code2), 0, T2)
    free = lead_lags(washout(total, T3, T4), *times)
    return free, np.clip(free, low, high) * inside(VOLTAGE - VOLTAGE[0], VCL, VCU)


def dual_input(u1, u2, M, N, TW1, TW2, T6, TW3, TW4, T7, KS2, KS3, T8, T9, KS1, *rest):
    *times, high, low = rest
    first = lead_lags(washout(washout(u1, TW1, TW1), TW2, TW2), 0, T6)
    second = KS2 * lead_lags(washout(washout(u2, TW3, TW3), TW4, TW4), 0, T7)
    mechanical = through(first + KS3 * second, [[1, T8]] * N, [[1, T9]] * M * N)
    free = KS1 * lead_lags(mechanical - second, *times)
    return free, np.clip(free, low, high)


def pss2a(code1, _, code2, __, *rest):
    return dual_input(measured(code1), measured(code2), *rest)


def pss2b(code1, _, code2, __, *rest):
    *shared, high1, low1, high2, low2, high, low = rest
    u1, u2 = np.clip(measured(code1), low1, high1), np.clip(measured(code2), low2, high2)
    return dual_input(u1, u2, *shared, high, low)


def stab2a(K2, T2, K3, T3, K4, K5, T5, HLIM):
    above = [[0, K2 * T2]] * 3 + [[K3 + K4, K4 * T3], [-K5 * K5]]
    free = through(POWER, above, [[1, T2]] * 3 + [[1, T3]] + [[1, T5]] * 2)
    return free, np.clip(free, -HLIM, HLIM)


DIAGRAMS = {"IEEEST": ieeest, "ST2CUT": st2cut, "PSS2A": pss2a, "PSS2B": pss2b, "STAB2A": stab2a}


@pytest.mark.parametrize(
    ("model", "index"), [(model, k) for model in STABILIZERS for k in range(len(SAMPLES[model]))]
)
def test_a_stabilizer_follows_its_diagram(model, index):
    values = SAMPLES[model][index]
    free, wanted = DIAGRAMS[model](*values)
    found = respond(STABILIZERS[model], values, T[::20], INPUTS, rtol=1e-6, atol=1e-8)
    assert abs(free - wanted).max() > 0.005  # A limit is reached.
    np.testing.assert_allclose(found, wanted[::20], atol=5e-5)


def changed(model, position, value):
    values = list(SAMPLES[model][0])
    values[position] = value
    return started(STABILIZERS[model], values, {})


@pytest.mark.parametrize(
    ("model", "position", "value", "message"),
    [
        ("IEEEST", 0, 7, "code of an input"),
        ("IEEEST", 13, 0, "T6 must be positive"),
        ("IEEEST", 16, 0.2, "LSMIN is above LSMAX"),
        ("PSS2A", 5, 2, "product of at most 8"),
        ("PSS2A", 4, 2.5, "whole numbers"),
        ("STAB2A", 3, -1, "T3 must not be negative"),
    ],
)
def test_values_that_cannot_be_right_are_refused(model, position, value, message):
    with pytest.raises(qbt.InputError, match=message):
        changed(model, position, value)


def test_a_remote_bus_counts_only_for_an_input_that_is_measured_at_a_bus():
    assert not changed("IEEEST", 1, 12).device.caveats
    on_frequency = [2, 12, *SAMPLES["IEEEST"][0][2:]]
    assert "remote bus" in started(STABILIZERS["IEEEST"], on_frequency, {}).device.caveats[0]
