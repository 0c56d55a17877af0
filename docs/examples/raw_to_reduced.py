"""From a RAW and a DYR file to a reduced model. Usage: python raw_to_reduced.py FOLDER."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qbt

folder = Path(sys.argv[1])

# These two files come with qbt. Give the paths of your own in their place.
grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
system = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency", "voltage:313"])
rom = qbt.reduce(system, tol=1e-2)
rom.save(folder / "three_area.npz")
print(rom)

# Try the saved model on a run that it has not seen: 10 MW of load, from 1 s to 4 s.
t = np.linspace(0, 15, 601)
pulse = qbt.Steps([1, 4], [0.1, 0])
full = system.simulate(t, pulse)
reduced = qbt.load(folder / "three_area.npz").simulate(t, pulse)
errors = np.linalg.norm(reduced.outputs - full.outputs, axis=1)
assert (errors < 0.02 * np.linalg.norm(full.outputs, axis=1)).all()

figure = Figure(figsize=(7, 4), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
for run, style, states in (full, "-", len(system.B)), (reduced, "--", rom.order):
    speed, voltage = run.outputs
    top.plot(t, 1000 * speed / (2 * np.pi), style, label=f"{states} states")
    bottom.plot(t, voltage, style)
top.set(title="Changes under 10 MW of load at bus 313", ylabel="frequency (mHz)")
bottom.set(xlabel="time (s)", ylabel="voltage (pu)")
figure.legend(loc="outside right upper")
figure.savefig(folder / "raw_to_reduced.png")
