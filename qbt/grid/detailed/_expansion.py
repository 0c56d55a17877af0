"""The second-order Taylor model of a detailed grid, as implicit operators.

Every linear map here is a sparse matrix, plus a part that goes through one solve with the network.
The vector z is the state followed by the inputs.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.detailed._derivatives import TapeDerivatives, TapeLimits
from qbt.grid.detailed._plant import Drive, Plant
from qbt.grid.detailed._ports import DetailedOutputs
from qbt.linalg._sparse_kernels import Sandwich
from qbt.linalg._sparse_lu import apply
from qbt.systems._factored import FactoredTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class ThroughNetwork:
    """The real matrix `direct` + Re(`by_voltage` · Z · `injection`), with the impedances Z."""

    direct: sp.csr_array
    by_voltage: sp.csr_array
    injection: sp.csr_array
    impedances: Sandwich

    def apply(self, X: Array) -> Array:
        voltages = apply(self.impedances, self.injection @ X)
        parts = np.vstack([voltages.real, voltages.imag])
        return self.direct @ X + self._by_parts @ parts

    def apply_transposed(self, X: Array) -> Array:
        real, imag = np.split(self._by_parts.T @ X, 2)
        currents = apply(self.impedances, real - 1j * imag, transpose=True)
        parts = np.vstack([currents.real, currents.imag])
        return self.direct.T @ X + self._from_parts @ parts

    def rows(self, rows: slice | Array) -> "ThroughNetwork":
        return replace(self, direct=self.direct[rows], by_voltage=self.by_voltage[rows])

    def columns(self, columns: slice | Array) -> "ThroughNetwork":
        return replace(self, direct=self.direct[:, columns], injection=self.injection[:, columns])

    # With these, the long arrays stay real.

    @functools.cached_property
    def _by_parts(self) -> sp.csr_array:
        return sp.hstack([self.by_voltage.real, -self.by_voltage.imag], format="csr")

    @functools.cached_property
    def _from_parts(self) -> sp.csr_array:
        return sp.hstack([self.injection.T.real, -self.injection.T.imag], format="csr")


def stacked(*parts: ThroughNetwork) -> ThroughNetwork:
    """Maps of the same vector, one above the other."""
    return replace(
        parts[0],
        direct=sp.vstack([part.direct for part in parts], format="csr"),
        by_voltage=sp.vstack([part.by_voltage for part in parts], format="csr"),
    )


def combined(weights: sp.sparray, part: ThroughNetwork) -> ThroughNetwork:
    """A sparse matrix times a map."""
    direct, by_voltage = (sp.csr_array(weights @ rows) for rows in (part.direct, part.by_voltage))
    return replace(part, direct=direct, by_voltage=by_voltage)


class Expansion:
    """A detailed grid to second order about its operating point, without its frames.

    `held` marks the limits that are taken to act. The voltages are those of `buses`.
    """

    def __init__(self, plant: Plant, drive: Drive, held: Array, observed_buses: Array) -> None:
        tape, form = plant.tape, plant.network.form
        self.plant = plant
        self.drive = drive
        self.states = len(tape.rest)
        self.space = plant.space_at(np.zeros(plant.size), np.zeros(drive.count), drive)
        loads = [bus for shunt in drive.shunts for bus in shunt.added.buses]
        self.buses = np.unique(np.concatenate([form.at, loads, observed_buses])).astype(int)
        ones = np.ones((1, len(self.buses)))
        self._impedances = form.lu.sandwich(0 * ones[0], ones, self.buses[None], ones)

        self._steps = sp.csr_array(drive.steps)
        self._step_slots = np.unique(drive.steps.row)
        currents = tape.signals["i_real"], tape.signals["i_imag"]
        variables = np.concatenate([tape.state_slots, self._step_slots, *currents])
        self._tape = TapeDerivatives(tape, self.space, variables, held)

        # Each machine's place among the buses, and the internal voltages.
        machines = np.arange(plant.machines)
        places = np.searchsorted(self.buses, form.at)
        shape = plant.machines, len(self.buses)
        self._at = sp.csr_array((np.ones(plant.machines), (machines, places)), shape=shape)
        self._source_slots = np.concatenate([tape.signals["e_real"], tape.signals["e_imag"]])
        real, imag = np.split(self.space[self._source_slots], 2)
        injected = self._at.T @ (plant.stator.injection * (real + 1j * imag))
        self.voltages = apply(self._impedances, injected[:, None])[:, 0]

    def first_order(self, slots: Array) -> ThroughNetwork:
        """The changes of some slots, as a map of z."""
        found = self._tape.by_variables(np.concatenate([self._source_slots, slots]))
        own = found[:, : self.states]
        by_steps = found[:, self.states : -2 * self.plant.machines] @ self._steps[self._step_slots]
        direct = sp.hstack([own, by_steps], format="csr")
        by_currents = found[len(self._source_slots) :, -2 * self.plant.machines :]
        by_inputs = sp.hstack([sp.csr_array((len(self.buses), self.states)), self._load_currents()])
        return self._closed(direct, by_currents, by_inputs)

    def voltage_parts(self, buses: Array, factors: Array, like: ThroughNetwork) -> ThroughNetwork:
        """Re(factor · the change of the voltage) at each bus, as a map of what `like` takes."""
        places = np.arange(len(buses)), np.searchsorted(self.buses, buses)
        by_voltage = sp.csr_array((factors + 0j, places), shape=(len(buses), len(self.buses)))
        direct = sp.csr_array((len(buses), like.direct.shape[1]))
        return replace(like, direct=direct, by_voltage=by_voltage)

    def directions(self, buses: Array) -> Array:
        """The factors with which `voltage_parts` gives the changes of magnitudes."""
        voltages = self.voltages[np.searchsorted(self.buses, buses)]
        return voltages.conj() / abs(voltages)

    def outputs(self, outputs: DetailedOutputs, of_slots: ThroughNetwork) -> ThroughNetwork:
        """The outputs that are no sums over rotors, from the map of their `output_slots`."""
        slots = output_slots(outputs)
        magnitudes = self.voltage_parts(outputs.buses, self.directions(outputs.buses), of_slots)
        to_outputs = sp.eye_array(len(outputs.labels), format="csc")[:, outputs.voltage_outputs]
        weights = sp.hstack([outputs.by_slots[:, slots], to_outputs])
        return combined(weights, stacked(of_slots, magnitudes))

    def second_order(self, outputs: DetailedOutputs, frames: int) -> FactoredTerm:
        """The second-order part of the derivatives and then the outputs.

        The state has this many `frames` after the tape's states. They have no part in it.
        """
        tape = self._tape
        slots = np.concatenate([self.plant.tape.derivative_slots, output_slots(outputs)])
        effects = tape.by_terms(np.concatenate([self._source_slots, slots]))
        used = np.unique(effects.indices[effects.data != 0])
        forms = self.first_order(np.concatenate([tape.left[used], tape.right[used]]))
        left, right = forms.rows(slice(len(used))), forms.rows(slice(len(used), None))

        # A load's current is its input times its bus's voltage, in real and imaginary parts.
        inputs, buses, admittances = self._loads()
        by_input = sp.eye_array(forms.direct.shape[1], format="csr")[self.states + inputs]
        load_inputs = replace(self.voltage_parts(buses, 0 * admittances, forms), direct=by_input)
        real = self.voltage_parts(buses, np.ones(len(buses)), forms)
        imag = self.voltage_parts(buses, np.full(len(buses), -1j), forms)
        drawn = sp.csr_array(
            (-admittances, (np.searchsorted(self.buses, buses), np.arange(len(buses)))),
            shape=(len(self.buses), len(buses)),
        )

        # A magnitude grows by the square of the change across it, over twice itself.
        across = self.voltage_parts(outputs.buses, -1j * self.directions(outputs.buses), forms)
        magnitudes = abs(self.voltages[np.searchsorted(self.buses, outputs.buses)])
        count = len(outputs.buses)
        extra = 2 * len(buses) + count
        first_square = len(used) + 2 * len(buses)
        squares = sp.csr_array(
            (0.5 / magnitudes, (outputs.voltage_outputs, first_square + np.arange(count))),
            shape=(len(outputs.labels), len(used) + extra),
        )

        direct = sp.hstack([effects[:, used], sp.csr_array((effects.shape[0], extra))], "csr")
        nothing = [sp.csr_array((len(self.buses), width)) for width in (len(used), count)]
        injected = sp.hstack([nothing[0], drawn, 1j * drawn, nothing[1]])
        by_currents = tape.by_variables(slots)[:, -2 * self.plant.machines :]
        spread = self._closed(direct, by_currents, injected)
        on_outputs = self.outputs(outputs, spread.rows(slice(self.states, None)))
        on_outputs = replace(on_outputs, direct=on_outputs.direct + squares)
        on_frames = combined(sp.csr_array((frames, len(slots))), spread)
        forms = stacked(left, load_inputs, load_inputs, across, right, real, imag, across)
        return FactoredTerm(
            forms=with_frames(forms, self.states, frames),
            spread=stacked(spread.rows(slice(self.states)), on_frames, on_outputs),
        )

    def margin_rows(self, limits: TapeLimits, held: Array) -> ThroughNetwork:
        """The changes of the margins, as a map of z. A margin that turns negative is passed.

        For a limit that is held, the margin is how hard its signal presses against it.
        """
        count = len(held)
        is_stop = limits.passed != limits.watched
        found = self.first_order(np.concatenate([limits.passed, limits.bound]))
        by_passed = np.where(held, 1.0, -1.0) * limits.sign
        by_bound = np.where(is_stop, 0.0, -by_passed)
        by_passed[is_stop & ~held] = 0  # the limit on the state's output stands for this one
        places = np.tile(np.arange(count), 2), np.arange(2 * count)
        weights = sp.csr_array((np.append(by_passed, by_bound), places), shape=(count, 2 * count))
        return combined(weights, found)

    def _closed(
        self, direct: sp.csr_array, by_currents: sp.csr_array, injected: sp.sparray
    ) -> ThroughNetwork:
        """Close the loop through the network.

        `direct` has the rows of the internal voltages first. The other rows also change with the
        machines' currents, and further currents are `injected` into the buses.
        """
        stator, count = self.plant.stator, self.plant.machines
        sources = direct[:count] + 1j * direct[count : 2 * count]
        by_current = by_currents[:, :count] - 1j * by_currents[:, count:]
        own = by_current @ sp.diags_array(stator.by_source) @ sources
        return ThroughNetwork(
            direct=sp.csr_array(direct[2 * count :] + own.real),
            by_voltage=sp.csr_array(-by_current @ sp.diags_array(stator.by_bus) @ self._at),
            injection=sp.csr_array(
                self._at.T @ sp.diags_array(stator.injection) @ sources + injected
            ),
            impedances=self._impedances,
        )

    def _loads(self) -> tuple[Array, Array, Array]:
        """The input, the bus and the admittance of each load."""
        shunts = self.drive.shunts
        return (
            np.array([shunt.input for shunt in shunts], int),
            np.array([shunt.added.buses[0] for shunt in shunts], int),
            np.array([shunt.added.block[0, 0] for shunt in shunts], complex),
        )

    def _load_currents(self) -> sp.csr_array:
        inputs, buses, admittances = self._loads()
        places = np.searchsorted(self.buses, buses)
        currents = -admittances * self.voltages[places]
        return sp.csr_array((currents, (places, inputs)), shape=(len(self.buses), self.drive.count))


def output_slots(outputs: DetailedOutputs) -> Array:
    """The slots that the outputs read."""
    return np.unique(outputs.by_slots.indices).astype(int)


def with_frames(part: ThroughNetwork, states: int, frames: int) -> ThroughNetwork:
    """The same map for a vector z that has the frames between its states and its inputs."""
    size = part.direct.shape[1]
    kept = np.r_[:states, states + frames : size + frames]
    selection = sp.eye_array(size + frames, format="csr")[kept]
    return replace(part, direct=part.direct @ selection, injection=part.injection @ selection)
