"""PSS/E's own runs, in the folder that QBT_PSSE_DATA names."""

import json

import numpy as np
import pytest

import qbt
from tests.grids import quietly, relative
from tests.raw_files import public_folder

TRACES = [
    "esac1a",
    "esac1a_sat",
    "esst1a",
    "exac1",
    "exst1",
    "fourteen_bus",
    "gast",
    "gencls",
    "genroe",
    "genroe_high_sat",
    "genrou",
    "genrou_high_sat",
    "genrou_no_sat",
    "gensae",
    "gensal",
    "hygov",
    "ieeest",
    "ieeest_filter",
    "pss2a",
    "pss2b",
    "sexs",
    "sexs_no_te",
    "tgov1",
]


def tolerance(name, channel):
    """Where it is wider, much of the difference is PSS/E's step of 5 ms."""
    if name == "fourteen_bus" and channel.startswith("voltage"):
        return 0.08
    return 0.03 if name in ("gencls", "exst1", "exac1", "esst1a") else 0.01


@pytest.mark.parametrize("name", TRACES)
def test_trace(name):
    folder = public_folder() / "traces" / name
    trace = np.load(folder / "trace.npz")
    grid = quietly(qbt.swing_model, folder / "case.raw", "detailed", machines=folder / "case.dyr")
    event, t = json.loads(str(trace["event"])), np.append(0, trace["t"])
    channels = [key for key in trace if ":" in key]
    if "trip" in event:
        run = qbt.lift(grid, outputs=channels).simulate(t, fault=qbt.Fault(trip=event["trip"]))
    else:
        bus, unit = event["vref"]
        step = event["to"] - grid.set_points[grid.bus == bus][0]
        run = qbt.lift(grid, inputs=[f"vref:{bus}/{unit}"], outputs=channels).simulate(t, [step])
    errors = {k: relative(y[1:], trace[k]) for k, y in zip(channels, run.outputs, strict=True)}
    assert {k: error for k, error in errors.items() if not error < tolerance(name, k)} == {}
