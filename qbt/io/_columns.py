"""MATPOWER's column names, as case files use them (from 1) and as qbt does (from 0)."""

_BUS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_CURVE = "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: column for column, name in enumerate(names.split(), first)}


#: What each function returns, in the order of its outputs, which is not that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | _numbered(_BUS),
    "idx_gen": _numbered(_GEN)
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered(_CURVE, 11),
    "idx_brch": _numbered(_BRANCH)
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

NAMES = {"bus": _BUS.split(), "gen": _GEN.split(), "branch": _BRANCH.split()}

PQ, PV, REF, ISOLATED = 1, 2, 3, 4
BUS_I, BUS_TYPE, PD, QD, GS, BS, VM, VA = 0, 1, 2, 3, 4, 5, 7, 8
GEN_BUS, PG, QG, QMAX, QMIN, VG, GEN_STATUS = 0, 1, 2, 3, 4, 5, 7
F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS = 0, 1, 2, 3, 4, 8, 9, 10
ANGMIN, ANGMAX, PF, QF, PT, QT = 11, 12, 13, 14, 15, 16
BASE_KV, MBASE, PMAX, PMIN, RATE_A = 9, 6, 8, 9, 5
# Past MATPOWER's last columns: the row's record in `Extras`, from 1, or 0 for none.
GEN_TAG, BRANCH_TAG = 25, 21
