"""Reduced against full runs, and batches against single runs, at equal error.

Each side runs at the cheapest of its settings that meets the error.
"""

import itertools
from functools import partial

import numpy as np
import pytest

import qbt
from benchmarks import study
from benchmarks.equal_error import at_the_worst_error, cheapest, setting
from benchmarks.study import PULSE, STEP, T
from qbt._threads import parallel_map

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

ORDERS = 24, 32, 40, 60, 100
MEMBERS, SINGLES = 1000, 200


@pytest.mark.parametrize(
    ("case", "error", "target"),
    [
        ("case118", 1e-2, None),
        ("case_ACTIVSg10k", 2e-3, 120),
        pytest.param("case_ACTIVSg70k", 1e-2, 120, marks=pytest.mark.large),
    ],
)
def test_reduced_against_full(race, case, error, target):
    system = study.system(study.grid(case, "en", 0.25))
    wanted = system.simulate(T, **PULSE, rtol=1e-7, atol=1e-9)

    def is_accurate(run):
        return study.worst(run, wanted) <= error

    # A higher order can afford a looser tolerance, so the two lowest that suffice both compete.
    orders = [order for order in ORDERS if order < len(system.B) // 4]
    models = (qbt.reduce(system, order, form="sampled") for order in orders)
    sufficient = (model for model in models if is_accurate(model.simulate(T, **PULSE)))
    runs = [partial(model.simulate, T, **PULSE) for model in itertools.islice(sufficient, 2)]
    reduced = cheapest(runs, is_accurate)
    explicit = cheapest([partial(run, integrator="dopri5") for run in runs], is_accurate)
    full = cheapest([partial(system.simulate, T, **PULSE)], is_accurate)
    order = reduced.func.__self__.order
    results = race(
        f"{case} EN, worst output {error:g}: order {order}, {setting(reduced)}",
        reduced,
        (f"the full model, {setting(full)}", full, target),
        (f"a reduced model by dopri5, {setting(explicit)}", explicit, None),
        repeats=10,
    )
    assert all(map(is_accurate, results))


@pytest.mark.parametrize("form", ["quadratic", "sampled"])
@pytest.mark.parametrize("case", ["case118", "case300", "case1354pegase", "case_ACTIVSg2000"])
def test_break_even(race, case, form):
    system = study.system(study.grid(case, "sm"))
    wanted = system.simulate(T, **STEP, rtol=1e-8, atol=1e-10)
    models = [qbt.reduce(system, 40, form=form), system]
    error, (reduced, full) = at_the_worst_error(models, STEP, wanted)
    work = f"{form} run, order 40, {case} SM, worst output {error:.1e}"
    race(work, reduced, ("the full model", full, None), repeats=3)
    assert error < 0.05


@pytest.mark.parametrize("form", ["quadratic", "sampled"])
def test_batch_against_single_runs(race, form):
    error = 1e-3
    model = qbt.reduce(study.system(study.grid("case1354pegase", "sm")), 40, form=form)
    levels = np.random.default_rng(0).uniform(-0.3, 0.3, (MEMBERS, 3))
    wanted = qbt.ensemble(model, T, levels[:SINGLES]).outputs

    def batched(count, **tolerances):
        return qbt.ensemble(model, T, levels[:count], **tolerances).outputs

    def singly(count, **tolerances):
        return parallel_map(lambda u: model.simulate(T, u, **tolerances).outputs, levels[:count])

    def is_accurate(outputs):
        return all(study.worst(*pair) <= error for pair in zip(outputs, wanted, strict=False))

    batch, single = (cheapest([partial(run, SINGLES)], is_accurate) for run in (batched, singly))
    results = race(
        f"{MEMBERS:,} scenarios, {form} form, order 40, worst output {error:g}, {setting(batch)}",
        partial(batched, MEMBERS, **batch.keywords),
        (f"single runs on all threads, {setting(single)}", single, 2),
        rounds=3,
        scale=MEMBERS / SINGLES,
    )
    assert all(map(is_accurate, results))
