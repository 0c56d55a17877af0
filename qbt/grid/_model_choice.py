"""Which kind of grid model a file of machine data calls for."""

from qbt._errors import held_warnings
from qbt.grid.devices._models import KINDS
from qbt.io._files import PathLike
from qbt.io._sources import local_or_bundled
from qbt.io.psse._dyr import read_dyr


def describes_detailed_machines(machines: PathLike | None) -> bool:
    """Tell whether this is a DYR file with a machine whose fluxes the detailed model runs.

    Exciters and stabilizers act only on such machines, and the classical model has governors too.
    """
    if machines is None:
        return False
    path = local_or_bundled(machines)
    if path.suffix.lower() != ".dyr":
        return False
    with held_warnings():  # They are given when the model is built.
        records = read_dyr(path)
    with_fluxes = KINDS["machine"].keys() - {"GENCLS"}
    return any(record.model in with_fluxes for record in records)
