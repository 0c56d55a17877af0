"""Design a controller on a reduced grid, and try it on the full one.

Usage: python controller.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

import qbt

folder = Path(sys.argv[1])
PERIOD = 0.05  # seconds between the controller's samples
RATING = 0.3  # of the battery, per unit on 100 MVA
EFFORT = 0.2  # the cost of the battery's power, against that of the swing
NOISE = 1e-3  # the variance of the sensor's noise, against that of the loads

# A battery at bus 301 is to damp the swing of that bus's machine against the whole grid.
grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
system = qbt.lift(grid, inputs=["load:301"], outputs=["frequency:301", "coi_frequency"])
swing = np.array([[1.0, -1.0]])

# Design a linear-quadratic regulator and a Kalman filter for the reduced model's linear part.
A, B, C, _, _ = qbt.interop.to_lti(qbt.reduce(system, order=16)).to_abcde_matrices()
A, B, C, _, _ = cont2discrete((A, B, swing @ C, np.zeros((1, 1))), PERIOD)
P = solve_discrete_are(A, B, C.T @ C, EFFORT)
regulator = np.linalg.solve(EFFORT + B.T @ P @ B, B.T @ P @ A)
S = solve_discrete_are(A.T, C.T, B @ B.T, NOISE)
observer = A @ S @ C.T / (NOISE + C @ S @ C.T)

# Close the loop round the full nonlinear model, through a short circuit. A grid's run cannot go on
# from a state, so each sample repeats the run with the commands that were given so far.
t = np.arange(81) * PERIOD
event = {"fault": qbt.Fault(313), "clear": 0.08, "rtol": 1e-5, "atol": 1e-7}
commands, estimate, measured = np.zeros(len(t)), np.zeros(len(A)), np.zeros(1)
for k in range(len(t) - 1):
    commands[k] = np.clip(-regulator @ estimate, -RATING, RATING).item()
    estimate = A @ estimate + B[:, 0] * commands[k] + observer @ (measured - C @ estimate)
    run = system.simulate(t[: k + 2], qbt.Steps(t[: k + 1], commands[: k + 1]), **event)
    measured = swing @ run.outputs[:, -1]

(controlled,), (free,) = swing @ run.outputs, swing @ system.simulate(t, **event).outputs
left = np.linalg.norm(controlled[t > 1]) / np.linalg.norm(free[t > 1])
print(f"After the first second, the controller leaves {left:.0%} of the swing.")
assert left < 0.7

figure = Figure(figsize=(7, 4), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(t, free / (2 * np.pi), label="no control")
top.plot(t, controlled / (2 * np.pi), label="controlled")
top.set(title="The full model after a short circuit at bus 313", ylabel="swing of 301 (Hz)")
bottom.stairs(100 * commands[:-1], t, color="C1", baseline=None)
bottom.set(xlabel="time (s)", ylabel="battery's load (MW)")
figure.legend(loc="outside right upper")
figure.savefig(folder / "controller.png")
