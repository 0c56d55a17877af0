"""pandapower's conversion of a net to its tables, with the options that `runpp` would use."""

import copy
import importlib
from typing import Any

from qbt._errors import InputError, warn

ORIGIN = "the pandapower net"

# These are the defaults of `runpp`. The net's `user_pf_options` overrule them.
_DEFAULTS = {
    "algorithm": "nr",
    "calculate_voltage_angles": True,
    "init": "flat",
    "max_iteration": "auto",
    "tolerance_mva": 1e-8,
    "trafo_model": "t",
    "trafo_loading": "current",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
    "voltage_depend_loads": True,
}
# These only steer pandapower's own solver, or ask for what `_warn_of_options` reports.
_DROPPED = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "recycle"),
    *("numba", "lightsim2grid", "mode", "ac", "tdpf"),
}
# These algorithms take every load as one of constant power.
_CONSTANT_POWER_ALGORITHMS = ("fdbx", "fdxb", "gs")


def converted(given: Any) -> tuple[Any, dict[str, Any]]:
    """Return a copy of the net that holds the options, and its ppc with the rows out of service."""
    auxiliary = importlib.import_module("pandapower.auxiliary")
    wanted = given.get("user_pf_options") or {}
    _warn_of_options(wanted)
    options = {key: value for key, value in wanted.items() if key not in _DROPPED}
    if wanted.get("algorithm") in _CONSTANT_POWER_ALGORITHMS:
        options["voltage_depend_loads"] = False
    try:
        net = copy.deepcopy(given)
        net["user_pf_options"] = options
        auxiliary._init_runpp_options(
            net, **_DEFAULTS, passed_parameters={}, numba=False, lightsim2grid=False
        )
        if len(net.dcline):
            auxiliary._add_dcline_gens(net)
    except Exception as error:  # pandapower raises many kinds, and warnings too
        raise _not_converted(error) from None
    return net, _ppc(net)


def converted_with_limits(net: Any, q_limits: bool) -> dict[str, Any]:
    """Return the ppc that a net from `converted` would have with or without reactive limits."""
    other = copy.deepcopy(net)
    other["_options"]["enforce_q_lims"] = q_limits
    return _ppc(other)


def dc_start(given: Any, net: Any) -> Any | None:
    """Return a copy of a net with the DC power flow that `runpp` starts from, if it does so.

    `net` is its copy from `converted`, which holds the options.
    """
    options = given.get("user_pf_options") or {}
    start = options.get("init_va_degree")
    if start is None:
        start = options.get("init", "auto")
    if not isinstance(start, str):
        return None
    is_automatic = start == "auto" or (start == "results" and not len(given.res_bus))
    if not (start == "dc" or (is_automatic and options.get("calculate_voltage_angles", True))):
        return None
    solved = copy.deepcopy(given)
    solved["_options"] = net["_options"] | {"ac": False}
    try:
        importlib.import_module("pandapower.powerflow")._powerflow(solved)
    except Exception as error:
        raise _not_converted(error) from None
    return solved


def _ppc(net: Any) -> dict[str, Any]:
    try:
        ppc, _ = importlib.import_module("pandapower.pd2ppc")._pd2ppc(net)
    except Exception as error:
        raise _not_converted(error) from None
    return dict(ppc)


def _not_converted(error: Exception) -> InputError:
    return InputError(f"pandapower cannot convert this net: {error}")


def _warn_of_options(options: dict[str, Any]) -> None:
    """Say which options make `runpp` solve another problem than qbt does."""
    differences = []
    if options.get("tdpf"):
        differences.append("tdpf (lines do not warm up with their current)")
    if not options.get("ac", True):
        differences.append("ac=False (the AC power flow is solved)")
    if options.get("mode", "pf") != "pf":
        differences.append("mode (the plain power flow is solved)")
    if options.get("enforce_q_lims") == 2:
        differences.append("enforce_q_lims=2 (all limits are enforced at once)")
    if differences:
        warn(
            f"{ORIGIN}: results may differ from runpp's, since qbt does not follow these "
            f"user_pf_options: {', '.join(differences)}"
        )
