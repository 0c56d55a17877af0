"""What the name of a DYR model tells of its kind, whether or not qbt can simulate it."""

import re

#: Converters, compensators and induction generators, which are netted with the load.
CONVERTER_MODEL = re.compile(
    r"REGC|REGFM|WT\dG|W4G|GEWTG|PVGU|PVD|DER_?A|CIMTR|CSVGN|CSTAT|CBEST|CSMES"
)
#: Synchronous machines, of which qbt knows only some.
MACHINE_MODEL = re.compile(r"C?GEN|FRECHG")

_EXCITERS = (
    r"ES[ADS][CT]|EX(AC|BAS|DC|ELI|NEBB|NI|PIC|ST)|(AC|DC|ST)\d+[ABC]|IEEE[TX]\d|IEET|IEEX|"
    r"SEXS|SCRX|REXS|URST|BBSEX|CELIN|EMAC|IVOEX|MAXEX|MNLEX|OEL|UEL|IEEEVC|COMP|REMCMP"
)
_STABILIZERS = r"PSS\d|IEEEST|IEE2ST|ST2CUT|STAB|PTIST|IVOST|OSTB|BEPSST|SYNAXB"
_GOVERNORS = (
    r"\w*GOV|GAST|IEEEG\d|IEESGO|WSIEG|WSHY|WEHG|WPIDHY|HYG|H6E|CRCMGV|URGS|URCSCT|TURCZT|"
    r"TWDM|LCFB"
)
_PLANT_CONTROLS = r"REEC|REPC|WT[DAPT]|WT\d+[EPTA]|PVEU"
#: Exciters and their limiters, stabilizers, governors, and the controls of converters.
CONTROL_MODEL = re.compile("|".join([_EXCITERS, _STABILIZERS, _GOVERNORS, _PLANT_CONTROLS]))
#: A load or a relay may have the same bus and identifier as a generator.
_LOAD_OR_RELAY_MODEL = re.compile(
    r"(CIM|CLOD|CMLD|IEEL|LD|EXTL|ACMT|LVS|UVUF|DLSH|USR)\w*|\w+TPAT?"
)


def belongs_to_a_generator(model: str) -> bool:
    """Tell whether a name is that of a generator's model, or of one of its controls."""
    return any(kind.match(model) for kind in (MACHINE_MODEL, CONVERTER_MODEL, CONTROL_MODEL))


def may_be_a_machine(model: str) -> bool:
    """Tell whether a model at a generator's bus and identifier can be that of the machine."""
    return not (CONTROL_MODEL.match(model) or _LOAD_OR_RELAY_MODEL.fullmatch(model))
