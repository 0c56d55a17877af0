"""An exponential Adams method of variable step and order, in modal coordinates.

The equation is z′ = λ z + (the forcing) + g, with a diagonal λ. The forcing is a polynomial on each
segment, and the remainder g is replaced by the polynomial through its last few values. With
Σ Gₚ sᵖ for their sum at the fraction s of a step h, the equation is then solved exactly:

    z(s) = φ₀(shλ) z(0) + h Σ p! φₚ₊₁(shλ) sᵖ⁺¹ Gₚ,    where φₚ(x) = Σ xʲ / (j + p)!.

A step predicts z, evaluates g once, and corrects z with that value too. The size of the correction
is the estimate of the error. See Hochbruck and Ostermann, Exponential multistep methods of
Adams-type (BIT 51, 2011), for the formulas at a constant step.

A modal vector holds the real parts of all modes, and then their imaginary parts. `_advance` does
all but evaluate g, and knows nothing of the model, so it is compiled once for all of them.
"""

from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel_in_place, part
from qbt.linalg._dense_kernels import multiply
from qbt.simulation._modal_kernels import (
    FACTORIALS,
    ModalSystem,
    add_scaled,
    flow,
    never_inline,
    set_scaled,
    write_phi,
)
from qbt.simulation._runge_kutta_kernels import (
    BLOWN_UP,
    LEAST_ERROR,
    SHORTEST_STEP,
    TOO_MANY_STEPS,
    BatchSignals,
    StepControl,
    derivative,
)

#: The most values of g in a prediction. Higher orders are stable only at very short steps.
MOST_ORDER = 9

#: The status of a run that the model has told to stay where it is.
HELD = -1

#: The series of φ for a step ends at a term of this size.
_ROUNDING = 1e-16

#: A new step aims at this share of the tolerance. A rejection costs more than in a one-step method.
_AIM = 0.35
#: The step changes by a factor in this range, which keeps the extrapolation of g stable.
_MOST_SHRINKAGE, _MOST_GROWTH = 0.1, 2.5
#: A smaller gain is not worth new values of φ.
_LEAST_GROWTH = 1.1
#: The steps before a knot are made equal from this many on, so that no sliver is left.
_EVEN_STEPS = 4
#: The weights of the error follow the state at every so many steps, since they cost two products.
_STEPS_PER_WEIGHING = 6
#: A mode with |hλ| above this answers a force in proportion to 1/|λ|, and no longer to h.
_FAST = 3.0

#: How far one member of a batch has come.
PROGRESS = np.dtype(
    [(name, float) for name in ("now", "stop", "h", "proposed")]
    + [(name, np.int64) for name in ("order", "known", "segment", "sample", "steps", "status")]
)


class Course(NamedTuple):
    """What a batch is asked to do."""

    signals: BatchSignals
    jumps: Array  # (segments,): whether the input jumps at the start of each segment
    times: Array  # those at which z is recorded, in order; the last is the end of the run
    control: StepControl
    first_step: float


class Histories(NamedTuple):
    """What each member of a batch carries from step to step. All arrays have members first."""

    progress: Array  # records of the type PROGRESS
    z: Array  # (width,)
    ages: Array  # (MOST_ORDER + 2,): how long ago each known value of g was taken
    differences: Array  # (MOST_ORDER + 2, width): divided differences of g, with h as unit of time
    newton: Array  # (MOST_ORDER + 2, MOST_ORDER + 2): the powers of s that each of them multiplies
    polynomial: Array  # (terms, width): G
    phi: Array  # (terms + 1, 2, width / 2): φₚ(hλ)
    weights: Array  # (width,): the weight of each entry in the square of the error
    magnitudes: Array  # (states,): |x| when the weights were last set
    samples: Array  # (len(times), width)


class Slots(NamedTuple):
    """The members that are still running, in the first rows, and work space for one of them."""

    member: Array
    Z: Array  # (members, width): the predictions
    U: Array  # (members, inputs)
    G: Array  # (members, width): g at the predictions
    verdict: Array  # (members,): zero, or the status with which the model ends the run
    differences: Array
    phi: Array
    x: Array


class Passage(NamedTuple):
    """The way from modal vectors to a model's remainder and back, in the model's precision.

    Each product is a matrix, and work space for the rows that it multiplies and for the results.
    """

    to_states: tuple[Array, Array, Array]  # gives the leading states, which the remainder reads
    to_modes: tuple[Array, Array, Array]  # takes the entries of x′ from `first_written` on
    first_written: int
    X: Array
    F: Array
    bounds: Array
    holds: bool  # whether an infinite x′ means that the run is to stay where it is


@part
def _predict(system: ModalSystem, course: Course, past: Histories, slots: Slots, slot: int) -> None:
    """Choose a member's step, and write z and u at its end. A start takes a step of no length."""
    never_inline()
    k = slots.member[slot]
    run = past.progress[k]
    first, knots, powers = course.signals
    segment = run.segment
    run.stop = run.now
    if not run.known:
        set_scaled(1.0, past.z[k], slots.Z[slot])
    else:
        end = knots[segment + 1] if segment + 1 < first[k + 1] else course.times[-1]
        count = np.ceil((end - run.now) / run.proposed - 0.01)
        h = run.proposed if count > _EVEN_STEPS else (end - run.now) / max(count, 1.0)
        run.stop = end if count <= 1 else run.now + h
        differences, newton, G = past.differences[k], past.newton[k], past.polynomial[k]
        if h != run.h:
            write_phi(system, h, len(G), _ROUNDING, past.phi[k])
            factor = 1.0
            for j in range(1, run.known):
                factor *= h / run.h
                row = differences[j]
                for i in range(len(row)):
                    row[i] *= factor
            run.h = h

        # Newton's basis is the product of s + age/h over the values before each difference.
        newton[0, 0] = 1.0
        for j in range(run.order + 1):
            age = past.ages[k, j] / h
            newton[j + 1, 0] = age * newton[j, 0]
            for p in range(1, j + 2):
                newton[j + 1, p] = age * newton[j, p] + newton[j, p - 1]
        terms = max(run.order + 1, powers.shape[1])
        for p in range(terms):
            set_scaled(0.0 if p else 1.0, system.forcing[-1], G[p])
            for j in range(p, run.order):
                add_scaled(newton[j, p], differences[j], G[p])

        # The binomial theorem gives each input in powers of s.
        elapsed = run.now - knots[segment]
        for j in range(powers.shape[2]):
            for p in range(powers.shape[1]):
                level = 0.0
                for q in range(powers.shape[1] - 1, p - 1, -1):
                    binomial = FACTORIALS[q] / (FACTORIALS[p] * FACTORIALS[q - p])
                    level = level * elapsed + binomial * powers[segment, q, j]
                if level != 0 and j + 1 < len(system.forcing):  # A fault's switches come last.
                    add_scaled(level * h**p, system.forcing[j], G[p])
        flow(past.z[k], G, terms, past.phi[k], h, 1.0, slots.Z[slot])

    for j in range(powers.shape[2]):
        level = 0.0
        for p in range(powers.shape[1] - 1, -1, -1):
            level = level * (run.stop - knots[segment]) + powers[segment, p, j]
        slots.U[slot, j] = level


@part
def _weigh(
    system: ModalSystem, course: Course, z: Array, past: Histories, k: int, x: Array
) -> None:
    """Set the weights that give the mean square of the states' errors over their tolerances."""
    never_inline()
    weights, magnitudes = past.weights[k], past.magnitudes[k]
    set_scaled(z[0], system.basis[0], x)
    for j in range(1, len(z)):
        if z[j] != 0:
            add_scaled(z[j], system.basis[j], x)
    for j in range(len(weights)):
        weights[j] = 0.0
    for i in range(len(x)):
        # The weights are relative to atol, since the square of a tiny tolerance would underflow.
        scale = 1 + course.control.rtol * max(abs(x[i]), magnitudes[i]) / course.control.atol
        magnitudes[i] = abs(x[i])
        add_scaled(1 / (len(x) * scale * scale), system.squares[i], weights)


@part
def _error(system: ModalSystem, past: Histories, k: int, new: Array, q: int, atol: float) -> float:
    """Return the error, over the tolerance, of a prediction from q values of g."""
    never_inline()
    h = past.progress[k].h
    integral = 0.0
    for p in range(q + 1):
        integral += past.newton[k, q, p] / (p + 1)
    total = 0.0
    for i in range(new.shape[1]):
        answer = new[q, i] / (atol * max(1.0, h * system.sizes[i + 1] / _FAST))
        total += past.weights[k, i] * answer * answer
    return h * integral * np.sqrt(total)


@part
def _correct(system: ModalSystem, course: Course, past: Histories, slots: Slots, slot: int) -> None:
    """Take in g at the end of a member's step. Accept or reject the step, and propose the next."""
    never_inline()
    k = slots.member[slot]
    run = past.progress[k]
    first, knots, powers = course.signals
    times = course.times
    rtol, atol, max_steps = course.control
    predicted, new, old = slots.Z[slot], slots.differences, past.differences[k]
    order, h, verdict = run.order, run.h, slots.verdict[slot]
    run.steps += 1

    set_scaled(1.0, slots.G[slot], new[0])
    coupled = new[0, system.first_coupled : system.first_coupled + len(system.coupling)]
    for j in range(len(coupled)):
        add_scaled(predicted[system.first_coupled + j], system.coupling[j], coupled)
    if verdict == HELD:
        for sample in range(run.sample, len(times)):
            set_scaled(1.0, predicted, past.samples[k, sample])
        run.now, run.sample = times[-1], len(times)
        return
    if not run.known:
        set_scaled(1.0, new[0], old[0])
        run.known, run.order, run.proposed = 1, 1, course.first_step
        return

    known = min(run.known, order + 1)
    for j in range(known):
        factor = h / (h + past.ages[k, j])
        for i in range(len(predicted)):
            new[j + 1, i] = factor * (new[j, i] - old[j, i])
    if order <= 2 or run.steps % _STEPS_PER_WEIGHING == 0:  # A start changes the state fast.
        _weigh(system, course, predicted, past, k, slots.x)

    # Of the orders next to this one, take that which allows the longest step.
    error = best = 0.0
    for q in range(max(1, order - 1), min(known, MOST_ORDER) + 1):
        estimate = _error(system, past, k, new, q, atol)
        growth = (_AIM / max(estimate, LEAST_ERROR)) ** (1 / (q + 1))
        if q == order:
            error = estimate
        if growth > best and (q <= order or error <= 1):
            best, run.order = growth, q

    if not error <= 1:  # This takes NaN too.
        run.proposed = h * max(_MOST_SHRINKAGE, min(best, 0.8))
    elif verdict:
        run.status = verdict
    else:
        G = past.polynomial[k]
        terms = max(order + 1, powers.shape[1])
        for p in range(order + 1):
            add_scaled(past.newton[k, order, p], new[order], G[p])
        while run.sample < len(times) and times[run.sample] <= run.stop:
            elapsed = times[run.sample] - run.now
            # The error of a sample is not carried on, so its series may stop early.
            write_phi(system, elapsed, terms, rtol, slots.phi)
            flow(past.z[k], G, terms, slots.phi, h, elapsed / h, past.samples[k, run.sample])
            run.sample += 1
        flow(past.z[k], G, terms, past.phi[k], h, 1.0, predicted)
        set_scaled(1.0, predicted, past.z[k])

        for j in range(known, -1, -1):
            set_scaled(1.0, new[j], old[j])
            past.ages[k, j] = past.ages[k, j - 1] + h if j else 0.0
        if run.order == known == order < MOST_ORDER:
            run.order += 1  # At a start, no value is left over by which to judge a higher order.
        run.known = known + 1
        run.now = run.stop
        is_sliver = h < _MOST_SHRINKAGE**2 * run.proposed
        run.proposed = h if 1 <= best < _LEAST_GROWTH else h * min(best, _MOST_GROWTH)
        if run.segment + 1 < first[k + 1] and run.stop == knots[run.segment + 1]:
            run.segment += 1
            if course.jumps[run.segment] or is_sliver:
                run.known = 0

    if run.sample < len(times) and not run.status:
        if run.known and run.proposed < SHORTEST_STEP * max(abs(run.now), abs(times[-1])):
            run.status = BLOWN_UP
        elif run.steps >= max_steps:
            run.status = TOO_MANY_STEPS


@kernel_in_place
def _advance(system: ModalSystem, course: Course, past: Histories, slots: Slots, count: int) -> int:
    """End the steps in the first `count` slots, begin the next, and return how many those are."""
    never_inline()
    running = 0
    for slot in range(count):
        run = past.progress[slots.member[slot]]
        _correct(system, course, past, slots, slot)
        if run.sample < len(course.times) and not run.status:
            slots.member[running] = slots.member[slot]
            _predict(system, course, past, slots, running)
            running += 1
    return running


@kernel_in_place
def exponential_adams(
    model: Any, way: Passage, system: ModalSystem, course: Course, past: Histories, slots: Slots
) -> None:
    """Run a batch to its end. `slots` holds the starts, and `derivative` gives the remainder."""
    to_states, modal, states = way.to_states
    to_modes, forces, modal_forces = way.to_modes
    X, F, bounds = way.X, way.F, way.bounds
    Z, U, G, verdict = slots.Z, slots.U, slots.G, slots.verdict
    first = np.uint64(way.first_written)
    count = len(X)
    while count:
        for slot in range(count):
            for i in range(modal.shape[1]):
                modal[slot, i] = Z[slot, i]
        multiply(modal[:count], to_states, states[:count])
        for slot in range(count):
            outside = 0
            for i in range(states.shape[1]):
                X[slot, i] = states[slot, i]
                outside += not abs(states[slot, i]) <= bounds[i]
            verdict[slot] = BLOWN_UP if outside else 0
        derivative(model, X[:count], U[:count], F[:count])
        for slot in range(count):
            for i in range(min(forces.shape[1], F.shape[1] - way.first_written)):
                forces[slot, i] = F[slot, first + np.uint64(i)]
            if way.holds and F[slot, 0] == np.inf:
                verdict[slot] = HELD
        multiply(forces[:count], to_modes, modal_forces[:count])
        for slot in range(count):
            for i in range(modal_forces.shape[1]):
                G[slot, i] = modal_forces[slot, i]
        count = _advance(system, course, past, slots, count)
