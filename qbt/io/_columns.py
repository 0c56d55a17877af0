"""MATPOWER's column names, as case files use them (from 1) and as qbt does (from 0)."""

_BUS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_CURVE = "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    """Give consecutive numbers to the names in a string."""
    return {name: column for column, name in enumerate(names.split(), first)}


#: What each function returns, in the order of its outputs, which is not that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | _numbered(_BUS),
    "idx_gen": _numbered(_GEN)
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | _numbered(_CURVE, first=11),
    "idx_brch": _numbered(_BRANCH)
    | _numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | _numbered("ANGMIN ANGMAX", first=12)
    | _numbered("MU_ANGMIN MU_ANGMAX", first=20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

#: The names of each table's first columns, for messages.
NAMES = {"bus": _BUS.split(), "gen": _GEN.split(), "branch": _BRANCH.split()}

# The values of BUS_TYPE.
PQ = 1  # active and reactive power are given
PV = 2  # active power and the voltage's magnitude are given
REF = 3  # the reference (slack) bus of an island
ISOLATED = 4

# The columns of `bus`.
BUS_I = 0  # the bus number
BUS_TYPE = 1
PD = 2  # load, MW
QD = 3  # load, Mvar
GS = 4  # shunt conductance, MW at 1 per unit
BS = 5  # shunt susceptance, Mvar at 1 per unit
VM = 7  # voltage magnitude, per unit
VA = 8  # voltage angle, degrees
BASE_KV = 9
VMIN = 12  # the last column that a case must have

# The columns of `gen`.
GEN_BUS = 0
PG = 1  # output, MW
QG = 2  # output, Mvar
QMAX = 3
QMIN = 4
VG = 5  # voltage set-point, per unit
MBASE = 6  # rating, MVA
GEN_STATUS = 7  # in service if positive
PMAX = 8
PMIN = 9

# The columns of `branch`.
F_BUS = 0  # the bus at the "from" end, which has the tap
T_BUS = 1  # the bus at the "to" end
BR_R = 2  # resistance, per unit
BR_X = 3  # reactance, per unit
BR_B = 4  # total charging susceptance, per unit
RATE_A = 5  # long-term rating, MVA
TAP = 8  # turns ratio; 0 stands for 1
SHIFT = 9  # phase shift, degrees
BR_STATUS = 10  # 1 in service, 0 out of service
ANGMIN = 11
ANGMAX = 12
PF = 13  # MW into the "from" end
QF = 14
PT = 15  # MW into the "to" end
QT = 16

# qbt's own columns, past MATPOWER's last: the row's record in `Extras`, from 1, or 0 for none.
GEN_TAG = 25
BRANCH_TAG = 21
