"""Times qbt and its baselines in turns, and prints the ratios."""

import time
from collections.abc import Callable
from typing import Any

import pytest
from rich.console import Console
from rich.table import Table

_ROWS: list[tuple[str, ...]] = []
_MISSES: list[str] = []


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--large", action="store_true", help="run the large sizes too (an hour)")
    parser.addoption("--targets", action="store_true", help="fail if a target is missed")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "large: runs only with --large")
    config.option.benchmark_quiet = True


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if not config.getoption("--large", False):
        items[:] = [item for item in items if not item.get_closest_marker("large")]


def pytest_sessionfinish(session: pytest.Session) -> None:
    if _MISSES and session.config.getoption("--targets", False):
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter: Any) -> None:
    table = Table("work", "qbt", "baseline", "its figure", "ratio", "target", "met", box=None)
    for row in _ROWS:
        table.add_row(*row)
    console = Console(width=200, markup=False)
    with console.capture() as capture:
        console.print(table)
    terminalreporter.write_line("\nratio = the baseline's figure / qbt's\n" + capture.get())
    terminalreporter.section(f"{len(_MISSES) or 'no'} missed target(s)", red=bool(_MISSES))
    for miss in _MISSES:
        terminalreporter.write_line(miss)


def _figure(value: float, unit: str) -> str:
    return f"{1e3 * value:.3g} ms" if unit == "s" and value < 1 else f"{value:.3g} {unit}"


def _record(
    work: str, ours: float, name: str, theirs: float, target: float | None = None, unit: str = "s"
) -> None:
    met = target is None or theirs / ours >= target
    verdict = ("", "") if target is None else (f"{target:.3g}", "yes" if met else "NO")
    ratio = f"{theirs / ours:,.0f}" if theirs > 100 * ours else f"{theirs / ours:.3g}"
    _ROWS.append((work, _figure(ours, unit), name, _figure(theirs, unit), ratio, *verdict))
    if not met:
        _MISSES.append(f"{work}, against {name}: {ratio}, not {target:.3g}")


@pytest.fixture
def record() -> Callable[..., None]:
    """Add a row to the table. A missed target is listed at the end, and fails under --targets."""
    return _record


@pytest.fixture
def race(benchmark: Any) -> Callable[..., tuple[Any, ...]]:
    """Time `ours` and each (name, call, target) in alternating rounds, and record the best.

    Returns each one's result, ours first, for the caller to compare. `scale` multiplies the
    baselines' times, where they do a known fraction of the work.
    """

    def run(
        work: str,
        ours: Callable[[], Any],
        *baselines: tuple[str, Callable[[], Any], float | None],
        rounds: int = 5,
        repeats: int = 1,
        scale: float = 1.0,
        warm: bool = True,
    ) -> tuple[Any, ...]:
        times: dict[str, list[float]] = {name: [] for name, _, _ in baselines}
        results, turn = {}, 0

        def others() -> None:
            nonlocal turn
            for name, call, _ in baselines if turn % repeats == 0 else ():
                start = time.perf_counter()
                results[name] = call()
                times[name].append(time.perf_counter() - start)
            if turn % repeats == 0:
                time.sleep(0.2)  # lets the baselines' BLAS threads stop spinning
            turn += 1

        if warm:
            ours()
        result = benchmark.pedantic(ours, setup=others, rounds=rounds * repeats)
        for name, _, target in baselines:
            benchmark.extra_info[name] = scale * min(times[name])
            _record(work, benchmark.stats.stats.min, name, scale * min(times[name]), target)
        return result, *results.values()

    return run
