"""The governors, by their names in a DYR file."""

from collections.abc import Callable

from qbt.grid.devices._graph import Node
from qbt.grid.devices.governors._gas import gast, ggov1
from qbt.grid.devices.governors._hydro import hygov
from qbt.grid.devices.governors._steam import ieeeg1, ieesgo, tgov1

GOVERNORS: dict[str, Callable[..., Node]] = {
    "TGOV1": tgov1,
    "GAST": gast,
    "IEESGO": ieesgo,
    "IEEEG1": ieeeg1,
    "HYGOV": hygov,
    "GGOV1": ggov1,
}
