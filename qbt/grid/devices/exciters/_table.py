"""The exciters by their names in a DYR file."""

from collections.abc import Callable

from qbt.grid.devices._graph import Node
from qbt.grid.devices.exciters import _ac, _dc, _static

EXCITERS: dict[str, Callable[..., Node]] = {
    "SEXS": _static.sexs,
    "SCRX": _static.scrx,
    "IEEET1": _dc.ieeet1,
    "IEEET2": _dc.ieeet2,
    "IEEEX1": _dc.ieeex1,
    "EXDC2": _dc.exdc2,
    "ESDC1A": _dc.esdc1a,
    "ESDC2A": _dc.esdc2a,
    "EXAC1": _ac.exac1,
    "ESAC1A": _ac.esac1a,
    "EXAC2": _ac.exac2,
    "ESAC6A": _ac.esac6a,
    "EXST1": _static.exst1,
    "ESST1A": _static.esst1a,
    "ESST3A": _static.esst3a,
    "ESST4B": _static.esst4b,
    "EXPIC1": _static.expic1,
}
