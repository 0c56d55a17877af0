"""Excitation systems in which a controlled rectifier feeds the field."""

from qbt.grid.devices._blocks import (
    Unit,
    feedback,
    integrator,
    lag,
    lead_lag,
    limit,
    low_gate,
    maximum,
    minimum,
    require,
    washout,
    where_positive,
)
from qbt.grid.devices._graph import Signal
from qbt.grid.devices.exciters._parts import (
    bus_fed,
    compound_source,
    lagged_washout,
    non_windup_pi,
    rectifier,
    saturation,
    voltage_error,
)


def sexs(
    unit: Unit, TA_TB: Signal, TB: Signal, K: Signal, TE: Signal, EMIN: Signal, EMAX: Signal
) -> Signal:
    """Simplified excitation system."""
    error = voltage_error(unit, TR=0.0)
    return lag(K * lead_lag(error, TA_TB * TB, TB), TE, limits=(EMIN, EMAX))


def scrx(
    unit: Unit,
    TA_TB: Signal,
    TB: Signal,
    K: Signal,
    TE: Signal,
    EMIN: Signal,
    EMAX: Signal,
    CSWITCH: Signal,
    RC_RFD: Signal,
) -> Signal:
    """Bus-fed or solid-fed bridge, with a crowbar for negative field current."""
    EFD = sexs(unit, TA_TB, TB, K, TE, EMIN, EMAX)
    if not CSWITCH:
        EFD = EFD * unit.voltage
    if not RC_RFD:  # the bridge itself carries negative current
        return EFD
    return where_positive(unit.field_current, EFD, -RC_RFD * unit.field_current)


def exst1(
    unit: Unit,
    TR: Signal,
    VIMAX: Signal,
    VIMIN: Signal,
    TC: Signal,
    TB: Signal,
    KA: Signal,
    TA: Signal,
    VRMAX: Signal,
    VRMIN: Signal,
    KC: Signal,
    KF: Signal,
    TF: Signal,
) -> Signal:
    """IEEE type ST1 of 1981: a bridge that is fed from the terminal."""
    VR = feedback()
    error = limit(voltage_error(unit, TR) - washout(VR, KF, TF), VIMIN, VIMAX)
    VR.close(lag(KA * lead_lag(error, TC, TB), TA))
    low, high = bus_fed(unit, VRMIN, VRMAX)
    drop = KC * unit.field_current
    return limit(VR, low - drop, high - drop)


def esst1a(
    unit: Unit,
    _UEL: Signal,
    VOS: Signal,
    TR: Signal,
    VIMAX: Signal,
    VIMIN: Signal,
    TC: Signal,
    TB: Signal,
    TC1: Signal,
    TB1: Signal,
    KA: Signal,
    TA: Signal,
    VAMAX: Signal,
    VAMIN: Signal,
    VRMAX: Signal,
    VRMIN: Signal,
    KC: Signal,
    KF: Signal,
    TF: Signal,
    KLR: Signal,
    ILR: Signal,
) -> Signal:
    """IEEE type ST1A: a bridge that is fed from the terminal, with a field current limiter."""
    early, late = (0.0, unit.stabilizer) if VOS == 2 else (unit.stabilizer, 0.0)
    VR = feedback()
    error = unit.reference() - lag(unit.voltage, TR) + early - washout(VR, KF, TF)
    shaped = lead_lag(lead_lag(limit(error, VIMIN, VIMAX), TC, TB), TC1, TB1)
    VA = lag(KA * shaped, TA, limits=(VAMIN, VAMAX))
    VR.close(VA + late - maximum(KLR * (unit.field_current - ILR), 0.0))
    low, high = bus_fed(unit, VRMIN, VRMAX)
    return limit(VR, low, high - KC * unit.field_current)


def esst3a(
    unit: Unit,
    TR: Signal,
    VIMAX: Signal,
    VIMIN: Signal,
    KM: Signal,
    TC: Signal,
    TB: Signal,
    KA: Signal,
    TA: Signal,
    VRMAX: Signal,
    VRMIN: Signal,
    KG: Signal,
    KP: Signal,
    KI: Signal,
    VBMAX: Signal,
    KC: Signal,
    XL: Signal,
    VGMAX: Signal,
    THETAP: Signal,
    TM: Signal,
    VMMAX: Signal,
    VMMIN: Signal,
) -> Signal:
    """IEEE type ST3A: a compound source, with an inner loop on the field voltage."""
    error = limit(voltage_error(unit, TR), VIMIN, VIMAX)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=(VRMIN, VRMAX))
    EFD = feedback()
    VG = low_gate(KG * EFD, VGMAX)
    VM = lag(KM * (VR - VG), TM, limits=(VMMIN, VMMAX))
    VE = compound_source(unit, KP, KI, XL, THETAP)
    return EFD.close(VM * _available_voltage(unit, VE, KC, VBMAX))


def esst4b(
    unit: Unit,
    TR: Signal,
    KPR: Signal,
    KIR: Signal,
    VRMAX: Signal,
    VRMIN: Signal,
    TA: Signal,
    KPM: Signal,
    KIM: Signal,
    VMMAX: Signal,
    VMMIN: Signal,
    KG: Signal,
    KP: Signal,
    KI: Signal,
    VBMAX: Signal,
    KC: Signal,
    XL: Signal,
    THETAP: Signal,
) -> Signal:
    """IEEE type ST4B: a potential or compound source, with two PI regulators in cascade."""
    VR = non_windup_pi(voltage_error(unit, TR), KPR, KIR, limits=(VRMIN, VRMAX))
    EFD = feedback()
    inner_gain = KPM if KPM or KIM else 1.0  # with no gains, there is no inner regulator
    VM = non_windup_pi(lag(VR, TA) - KG * EFD, inner_gain, KIM, limits=(VMMIN, VMMAX))
    VE = compound_source(unit, KP, KI, XL, THETAP)
    return EFD.close(VM * _available_voltage(unit, VE, KC, VBMAX))


def expic1(
    unit: Unit,
    TR: Signal,
    KA: Signal,
    TA1: Signal,
    VR1: Signal,
    VR2: Signal,
    TA2: Signal,
    TA3: Signal,
    TA4: Signal,
    VRMAX: Signal,
    VRMIN: Signal,
    KF: Signal,
    TF1: Signal,
    TF2: Signal,
    EFDMAX: Signal,
    EFDMIN: Signal,
    KE: Signal,
    TE: Signal,
    E1: Signal,
    SE1: Signal,
    E2: Signal,
    SE2: Signal,
    KP: Signal,
    KI: Signal,
    KC: Signal,
) -> Signal:
    """PI regulator, with an optional compound source and an optional rotating exciter."""
    VR = feedback()
    error = voltage_error(unit, TR) - lagged_washout(VR, KF, TF1, TF2)
    VA = non_windup_pi(error, KA * TA1, KA, limits=(VR2, VR1))
    filtered = lead_lag(lag(VA, TA2), TA3, TA4) if TA4 else lead_lag(VA, TA3, TA2)
    VR.close(limit(filtered, VRMIN, VRMAX))
    VB = rectifier(unit, compound_source(unit, KP, KI), KC) if KP or KI else 1.0
    E0 = limit(VR * VB, EFDMIN, EFDMAX)
    require(TE >= 0, "TE must not be negative")
    if not TE:
        return E0
    EFD = feedback()
    return EFD.close(integrator((E0 - KE * EFD - saturation(EFD, (E1, SE1, E2, SE2))) / TE))


def _available_voltage(unit: Unit, VE: Signal, KC: Signal, VBMAX: Signal) -> Signal:
    """The voltage VB of the fully open bridge. It may rest at VBMAX, which is thus no limit."""
    require(VBMAX > 0, "VBMAX must be positive")
    return minimum(rectifier(unit, VE, KC), VBMAX)
