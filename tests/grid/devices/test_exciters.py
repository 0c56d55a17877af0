"""The exciters against their equations, written a second time."""

import bisect
import cmath
from types import SimpleNamespace

import numpy as np
import pytest

import qbt
from qbt.grid.devices.exciters._parts import rectifier
from qbt.grid.devices.exciters._table import EXCITERS
from tests.grid.devices import exciter_equations
from tests.grid.devices.bench import respond, started
from tests.grid.devices.samples_exciters import SAMPLES


def signals(VT, current, IFD, VS=0.0, VREF=0.0):
    return SimpleNamespace(VT=VT, V=cmath.rect(VT, 0.9), I=current, IFD=IFD, VS=VS, VREF=VREF)


#: Rest, small steps that stay within the limits, a fault, an overvoltage, and a reversed current.
STAGES = [
    (0.0, signals(1.02, 0.7 + 0.4j, 2.0)),
    (0.11, signals(1.015, 0.7 + 0.4j, 2.1, VS=0.01, VREF=-0.008)),
    (0.61, signals(0.7, 1.9 + 0.3j, 3.6, VS=0.05)),
    (1.61, signals(1.35, 0.2 + 0.6j, 1.2, VS=-0.05)),
    (2.81, signals(1.0, 0.5 + 0.5j, -0.2)),
    (3.01, signals(1.0, 0.7 + 0.4j, 2.0)),
]
BEGINS = [begin for begin, _ in STAGES]
TIMES = np.linspace(0, 3.5, 71)

#: The equations switch at once where qbt takes 2 ms to follow a limit that moves, and 10 ms to stop
#: a PI regulator. These models may differ by that delay, as a share of the output's range.
TOLERANCES = {"EXDC2": 0.01, "ESDC2A": 0.01, "ESST4B": 0.02, "EXPIC1": 0.02}


def staged(read):
    values = [read(stage) for _, stage in STAGES]
    return lambda time: values[bisect.bisect_right(BEGINS, time) - 1]


INPUTS = {
    "voltage": staged(lambda s: s.VT),
    "v_d": staged(lambda s: s.V.real),
    "v_q": staged(lambda s: s.V.imag),
    "i_d": staged(lambda s: s.I.real),
    "i_q": staged(lambda s: s.I.imag),
    "field_current": staged(lambda s: s.IFD),
    "stabilizer": staged(lambda s: s.VS),
}


def changed(model, sample=0, **values):
    """A sample record with some other values."""
    names = exciter_equations.MODELS[model][1].split()
    assert set(values) <= set(names)
    return list((dict(zip(names, SAMPLES[model][sample], strict=True)) | values).values())


def at_rest(model, values, field=2.0):
    return started(EXCITERS[model], values, INPUTS | {"field_current": field}, output=field)


@pytest.mark.parametrize("model", EXCITERS)
def test_an_exciter_follows_its_equations_through_its_limits(model):
    limits, reached = set(), set()
    for values in SAMPLES[model]:
        expected, acted = exciter_equations.run(model, values, STAGES, TIMES)
        found = respond(
            EXCITERS[model],
            values,
            TIMES,
            INPUTS,
            output=2.0,
            reference=staged(lambda s: s.VREF),
            method="RK23",
            rtol=1e-5,
            atol=1e-6,
        )
        error = abs(found - expected)
        small = BEGINS[2] > TIMES
        assert error[small].max() < 5e-3 * np.ptp(expected[small])
        assert error.max() < TOLERANCES.get(model, 1e-3) * np.ptp(expected)
        limits.update(acted)
        reached.update(name for name, acts in acted.items() if acts)
    assert reached == limits


@pytest.mark.parametrize("field", [0.3, 4.2])
def test_every_sample_starts_at_a_low_and_a_high_field(field):
    for model, records in SAMPLES.items():
        for values in records:
            (output,) = at_rest(model, values, field).outputs.values()
            assert output == pytest.approx(field)


def test_the_rectifier_follows_the_standard_in_all_its_modes():
    def bridge(unit, VE, KC):
        return rectifier(unit, VE, KC)

    currents = np.linspace(-1, 8, 46)
    found = respond(bridge, [3, 0.5], currents, {"field_current": lambda current: current})
    expected = [exciter_equations.rectified(3, 0.5 * current) for current in currents]
    assert found == pytest.approx(expected, abs=1e-3)  # the standard rounds to three decimals


def test_a_zero_ke_starts_the_regulator_at_a_tenth_of_its_ceiling():
    rest = at_rest("IEEET1", changed("IEEET1", KE=0, VRMAX=4, KA=80))
    assert rest.reference == pytest.approx(1.02 + 0.4 / 80)


@pytest.mark.parametrize("KE", [1, 0.4])
def test_a_zero_vrmax_puts_the_ceiling_at_the_second_saturation_point(KE):
    values = changed("IEEET1", TR=0, TA=0, KF=0, KE=KE, VRMAX=0, VRMIN=0, E2=4)
    inputs = {"voltage": lambda time: 1.0 if time < 0.1 else 0.5}
    field = respond(EXCITERS["IEEET1"], values, np.array([0.0, 6.0]), inputs, output=2.0)
    assert field[-1] == pytest.approx(4, abs=1e-3)


def test_a_bridge_at_its_ceiling_starts_without_a_moved_limit():
    assert not at_rest("ESST4B", changed("ESST4B", VBMAX=4)).moved


def test_a_start_beyond_a_limit_names_it():
    (moved,) = at_rest("EXAC1", changed("EXAC1", 2, VRMAX=1.5, SE1=0)).moved
    assert (moved.name, moved.limit, moved.start) == ("VRMAX", 1.5, pytest.approx(2))


def test_a_zero_te_is_reported_only_where_it_is_replaced():
    assert "TE" in at_rest("EXAC1", changed("EXAC1", TE=0)).device.caveats[0]
    assert not at_rest("EXPIC1", changed("EXPIC1", TE=0)).device.caveats


@pytest.mark.parametrize(
    ("model", "values", "problem"),
    [
        ("SEXS", {"K": 0}, "no state of rest"),
        ("SEXS", {"EMIN": 5}, "EMIN is above EMAX"),
        ("IEEET1", {"TF": 0}, "TF must be positive"),
        ("IEEET1", {"TE": -1}, "TE must not be negative"),
        ("EXDC2", {"VRMIN": 6}, "VRMIN is above VRMAX"),
        ("EXAC1", {"SE2": 0.01}, "saturation must rise"),
        ("ESAC6A", {"TC": -1}, "TC must not be negative"),
        ("EXST1", {"VRMAX": -5}, "VRMIN is above VRMAX"),
        ("ESST3A", {"KP": 0, "KI": 0}, "no supply"),
        ("ESST4B", {"VBMAX": 0}, "VBMAX must be positive"),
        ("EXPIC1", {"TE": -1}, "TE must not be negative"),
    ],
)
def test_values_that_cannot_be_right_are_refused(model, values, problem):
    with pytest.raises(qbt.QbtError, match=f"a record: .*{problem}"):
        at_rest(model, changed(model, **values))
