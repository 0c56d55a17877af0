"""Opening a saved model of any kind."""

from qbt._errors import InputError
from qbt.grid._reduced_grid import ReducedGrid
from qbt.io._archive import read_archive
from qbt.io._files import PathLike
from qbt.systems._reduced import Record, ReducedModel

_KINDS = {kind.kind: kind for kind in (ReducedModel, ReducedGrid)}


def load(path: PathLike) -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote."""
    header, arrays = read_archive(path)
    try:
        kind = _KINDS[header["kind"]]
        record = Record(
            int(header["order"]),
            tuple(map(str, header["input_labels"])),
            tuple(map(str, header["output_labels"])),
            dict(header["settings"]),
            None if header["error"] is None else float(header["error"]),
            tuple(header["faults"]),
        )
        kind._check(record, arrays)
        return kind(record, {name: arrays[name] for name in kind.shapes})
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
