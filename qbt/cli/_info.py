"""The command `qbt info`."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import qbt
from qbt._errors import held_warnings
from qbt.cli import _common
from qbt.cli._common import Json
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates
from qbt.cli._model_files import FileKind, kind_of
from qbt.grid import _listings
from qbt.grid._summary import detailed_summary, summary
from qbt.io._display import TextTable

_LISTINGS = {
    "machines": _listings.machines,
    "buses": _listings.buses,
    "branches": _listings.branches,
}
#: The title and the format of each column of numbers. Other columns have their key as the title.
_COLUMNS = {
    "power_mw": ("P [MW]", ".1f"),
    "reactive_power_mvar": ("Q [Mvar]", ".1f"),
    "rating_mva": ("rating [MVA]", ".1f"),
    "inertia_s": ("H [s]", ".2f"),
    "base_kv": ("base [kV]", "g"),
    "voltage_pu": ("voltage [pu]", ".4f"),
    "angle_degrees": ("angle [degrees]", ".2f"),
    "load_mw": ("load [MW]", ".1f"),
    "flow_mw": ("flow [MW]", ".1f"),
}
_USES = {
    "machines": "Write a unit as in --fault unit:{unit} or --outputs frequency:{unit}.",
    "buses": "Write a bus as in --fault {bus} --clear 0.1 or --fault load:{bus}=50.",
    "branches": "Write a trip as in --fault {trip}, or after a short circuit as BUS{trip}.",
}


def info(
    case: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    listed: Annotated[
        Literal["machines", "buses", "branches"] | None, Parameter(name="--list")
    ] = None,
    as_json: Json = False,
) -> None:
    """Describe a case, and say what is and is not modelled.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .rawx, .m or .mat file.
    listed
        List those in service, with the identifiers that faults, inputs and outputs take.
    """
    if (kind := kind_of(case)) is not FileKind.CASE:
        raise qbt.InputError(
            f"{case} is {kind.value}, and no grid's case", advice="try qbt modes or qbt simulate"
        )
    stages = _common.Stages()
    with stages.bars, stages.stage("case, power flow and swing model"):
        swing = grid.build_as_described(case)
        report: dict[str, Any]
        if listed:
            report = {"case": swing.name, listed: _LISTINGS[listed](swing)}
        else:
            report = _report(grid, swing)
    if as_json:
        grid.note_choice(swing)
        _common.print_json(report)
    elif listed:
        _print_listing(listed, report[listed])
    else:
        _common.print_table(_summary_rows(grid, swing, report))
        _print_records(report)
        _print_moved_limits(report.get("moved_limits", ()))


def _report(options: GridOptions, swing: "qbt.SwingModel") -> dict[str, Any]:
    if swing.provenance.model != "detailed" or swing.network is None:
        return summary(swing)
    with held_warnings():  # They have been given, or they are about the model that was not chosen.
        classical = replace(options, model="en").build(swing.network.case)
    return detailed_summary(swing, classical)


def _summary_rows(
    options: GridOptions, swing: "qbt.SwingModel", report: dict[str, Any]
) -> list[tuple[str, object]]:
    """Put the report in an engineer's words, without the counts of what the grid does not have."""
    rows: list[tuple[str, object]] = [
        ("case", report["case"]),
        ("model", options.describe_choice(swing)),
        ("frequency [Hz]", f"{report['frequency_hz']:g}"),
    ]
    if swing.network is not None:
        stars = len(_listings.star_buses(swing.network.case))
        lowest, highest = report["lowest_voltage_pu"], report["highest_voltage_pu"]
        rows += [
            ("base [MVA]", f"{report['base_mva']:g}"),
            ("buses", _with_part(report["buses"], stars, "for three-winding transformers")),
            ("branches", f"{report['branches']:,}"),
            ("load [MW]", f"{report['load_mw']:,.1f}"),
            ("generation [MW]", f"{report['generation_mw']:,.1f}"),
            ("voltages [pu]", f"{lowest:.3f} to {highest:.3f}"),
        ]
    machines = _with_part(report["generators"], report["infinite_buses"], "as infinite buses")
    rows += [("islands", report["islands"]), ("synchronous machines", machines)]
    counts = {
        "loads as motors": report["motors_estimated"],
        "units as negative loads": sum(tally["count"] for tally in report["netted"]),
        "exciters": report.get("exciters"),
    }
    rows += [(title, f"{count:,}") for title, count in counts.items() if count]
    base = swing.fleet.base_mva
    rows += [
        (
            "governors",
            _with_part(report["governors"], report["governors_at_a_limit"], "at a limit"),
        ),
        ("machine data", describe_estimates(swing)),
        ("stored energy [MW s]", f"{report['total_inertia_s'] * base:,.0f}"),
        ("damping [MW/Hz]", f"{report['total_damping_pu'] * base / report['frequency_hz']:,.1f}"),
    ]
    if "states" in report:
        rows.append(("states", f"{report['states']:,}"))
    return rows


def _with_part(count: int, part: int, which: str) -> str:
    return f"{count:,}, with {part:,} {which}" if part else f"{count:,}"


def _print_records(report: dict[str, Any]) -> None:
    """Print what became of the DYR file's records. A classical model lists what it leaves out."""
    fates = {"netted": "netted as negative load", "unused": "not used"}
    left_out = [row | {"how": how} for key, how in fates.items() for row in report[key]]
    rows = [
        (row["model"], row["count"], f"{row['mva']:,.0f}", row["how"])
        for row in report.get("records", left_out)
    ]
    if rows:
        print()
        print(TextTable(header=("model", "units", "MVA", "in qbt"), rows=rows, limit=None).text())


def _print_moved_limits(limits: list[dict[str, Any]]) -> None:
    rows = [
        (row["unit"], row["model"], row["name"], f"{row['limit']:.4g}", f"{row['start']:.4g}")
        for row in limits
    ]
    if rows:
        title = "These devices would start beyond a limit, which is moved to the start value:"
        header = "unit", "model", "limit", "in the file", "moved to"
        print()
        print(TextTable(title=title, header=header, rows=rows, limit=None).text())


def _print_listing(what: str, listing: _listings.Listing) -> None:
    if not listing:
        print(f"There are no {what} in service.")
        return
    keys = [key for key in listing[0] if any(row[key] not in ("", None) for row in listing)]
    columns = {key: _COLUMNS.get(key, (key.replace("_", " "), "")) for key in keys}
    rows = [
        ["" if row[key] is None else format(row[key], form) for key, (_, form) in columns.items()]
        for row in listing
    ]
    header = [title for title, _ in columns.values()]
    notes = [_USES[what].format(**listing[0])]
    print(TextTable(header=header, rows=rows, notes=notes, limit=None).text())
