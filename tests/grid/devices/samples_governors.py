"""Invented records of each governor, which between them take every branch of its function."""

from qbt.grid.devices._tracing import parameters_of
from qbt.grid.devices.governors._gas import ggov1

_GAS_TURBINE = [
    *[1, 1, 0.045, 0.8, 0.03, -0.03, 8, 1.6, 0, 1, 0.98, 0.12, 0.4, 1.4, 0.18, 0.25, 0.1, 0],
    *[2.5, 1.8, 0.6, 1.0, 0, 0.12, -0.15, 0, 0.012, 9, 0.12, 0, 0, 3.5, 4.5, 99, -99],
]
GGOV1_NAMES = [parameter.name for parameter in parameters_of(ggov1)]


def gas_turbine(**changes):
    """A GGOV1 record, with some values changed by name."""
    return list((dict(zip(GGOV1_NAMES, _GAS_TURBINE, strict=True)) | changes).values())


_TURBINE = [0.3, 0.25, 0, 6, 0.35, 0, 0.45, 0.3, 0, 0.25, 0.1, 0]

SAMPLES = {
    "TGOV1": [[0.05, 0.45, 0.95, 0.3, 2.3, 7.5, 0.2], [0.04, 0, 1, 0.2, 0, 0, 0]],
    "GAST": [
        [0.045, 0.35, 0.15, 2.8, 0.92, 2.2, 1.05, 0.3, 0.15],
        [0.05, 0.4, 0, 0, 0.95, 2, 1, 0.2, 0],
    ],
    "IEESGO": [
        [0.15, 0.05, 0.3, 0.25, 7, 0.45, 22, 0.7, 0.45, 0.96, 0.35],
        [0.25, 0.1, 0, 0.2, 0, 0, 18, 0.65, 0.4, 1, 0.3],
    ],
    "IEEEG1": [
        [0, 0, 22, 0.2, 0.08, 0.18, 0.12, -0.25, 0.97, 0.35, *_TURBINE],
        [0, 0, 18, 0, 0, 0.25, 0.2, 0.3, 1.05, 0.4, 0.35, 0.3, 0, 8, 0.6, *[0] * 7],
        [0, 0, 20, 0, 0.1, 0.3, 0.2, -0.2, 1, 0.3, *_TURBINE],
    ],
    "HYGOV": [
        [0.045, 0.4, 5.5, 0.06, 0.35, 0.06, 0.95, 0.45, 1.3, 1.15, 0.3, 0.07],
        [0.05, 0.3, 4, 0, 0, 0.15, 0.82, 0.6, 0, 1.2, 0, 0.06],
    ],
    "GGOV1": [
        gas_turbine(),
        gas_turbine(Flag=0, Kdgov=0.8, Kimw=0.05, Trate=92, Dm=0.3, Teng=0.15, Ka=0),
        gas_turbine(Rselect=-1, Dm=-1.8, db=0.0004, Kiload=0, Ldref=0.9),
        gas_turbine(Rselect=-2, Kigov=0, Kpload=0, Kiload=0, Ldref=0.88, Tb=0, Tc=0),
        gas_turbine(Rselect=-2, db=0.0003, Tsa=0, Tsb=0),
        gas_turbine(Rselect=0, Kpgov=0, Ka=0),
    ],
}
