"""The exciters a second time, as plain equations with starts worked out by hand.

Nothing here uses qbt. Each model takes its parameters `p` and the unit's signals at rest, and
returns its first states, its set-point, and its equations. Those take an `Instant` and the signals,
and return the field voltage. At rest the field voltage equals the field current.
"""

import cmath
import math
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

INF = math.inf


class Instant:
    """The states at one time, their derivatives, and which limits act."""

    def __init__(self, states):
        self.x = states
        self.rates = dict.fromkeys(states, 0.0)
        self.held = {}
        self.acts = {}

    def clip(self, name, value, low, high):
        self.acts[name] = not low < value < high
        return max(min(value, high), low)

    def state(self, name, low, high):
        self.held[name] = self.clip(name, self.x[name], low, high)
        return self.held[name]

    def move(self, name, rate, low=-INF, high=INF):
        stopped = self.x[name] >= high if rate > 0 else self.x[name] <= low
        self.rates[name] = 0.0 if stopped else rate

    def lag(self, name, u, T):
        if T == 0:
            return u
        self.rates[name] = (u - self.x[name]) / T
        return self.x[name]

    def limited_lag(self, name, u, T, low, high):
        if T == 0:
            return self.clip(name, u, low, high)
        self.move(name, (u - self.x[name]) / T, low, high)
        return self.state(name, low, high)

    def lead_lag(self, name, u, lead, T):
        return self.lag(name, u, T) + lead * self.rates[name]

    def derivative(self, name, u, K, T):
        self.lag(name, u, T)
        return K * self.rates[name]

    def pi(self, name, u, KP, KI, low, high):
        total = KP * u + self.x[name]
        stopped = total >= high if u > 0 else total <= low
        self.rates[name] = 0.0 if stopped else KI * u
        return self.clip(name, total, low, high)


def loop(function, has_state):
    """The y with y = function(y). If a state breaks the loop, the argument does not matter."""
    return function(function(0.0) if has_state else brentq(lambda y: function(y) - y, -1e3, 1e3))


def lost(p, E):
    """SE(E) · E."""
    if p.SE1 == 0:
        return 0.0
    ratio = math.sqrt(p.SE1 * p.E1 / (p.SE2 * p.E2))
    A = (p.E1 - ratio * p.E2) / (1 - ratio)
    return p.SE2 * p.E2 * (max(E - A, 0) / (p.E2 - A)) ** 2


def rectified(VE, load):
    """VE · FEX, with the standard's rounded numbers."""
    IN = load / VE if VE > 0 else INF
    if IN <= 0.433:
        return VE * (1 - 0.577 * max(IN, 0))
    if IN < 0.75:
        return VE * math.sqrt(0.75 - IN**2)
    return VE * 1.732 * (1 - IN) if IN < 1 else 0.0


def bridge(p, s):
    """VB of a compound source."""
    KP = cmath.rect(p.KP, math.radians(getattr(p, "THETAP", 0)))
    VE = abs(KP * s.V + 1j * (p.KI + KP * getattr(p, "XL", 0)) * s.I)
    return min(rectified(VE, p.KC * s.IFD), getattr(p, "VBMAX", INF))


def simple(p, rest):
    """SEXS and SCRX."""
    is_bus_fed = getattr(p, "CSWITCH", 1) == 0
    crowbar = getattr(p, "RC_RFD", 0)
    E = rest.IFD / rest.VT if is_bus_fed else rest.IFD

    def equations(at, s):
        shaped = at.lead_lag("lead", s.VREF - s.VT + s.VS, p.TA_TB * p.TB, p.TB)
        E = at.limited_lag("E", p.K * shaped, p.TE, p.EMIN, p.EMAX)
        if crowbar and s.IFD < 0:
            return -crowbar * s.IFD
        return E * s.VT if is_bus_fed else E

    return {"lead": E / p.K, "E": E}, rest.VT + E / p.K, equations


def direct_current(p, rest, *, bus_fed=False, floor=-INF, from_regulator=False):
    EFD, KE, high, low = rest.IFD, p.KE, p.VRMAX, p.VRMIN
    if high == 0:
        high = (p.SE2 + max(KE, 0)) * p.E2
        low = -high
    if KE == 0:
        KE = (high / 10 - lost(p, EFD)) / EFD
    VR = KE * EFD + lost(p, EFD)
    TF1, TF2 = sorted([getattr(p, "TF1", getattr(p, "TF", 0)), getattr(p, "TF2", 0)], reverse=True)

    def equations(at, s):
        EFD = at.state("EFD", floor, INF) if floor == 0 else at.x["EFD"]
        scale = s.VT if bus_fed else 1

        def regulator(VR):
            rate = at.derivative("rate", VR if from_regulator else EFD, p.KF, TF1)
            error = s.VREF - at.lag("VC", s.VT, p.TR) + s.VS - at.lag("VF", rate, TF2)
            shaped = at.lead_lag("lead", error, getattr(p, "TC", 0), getattr(p, "TB", 0))
            return at.limited_lag("VR", p.KA * shaped, p.TA, low * scale, high * scale)

        VR = loop(regulator, p.TA or TF2 or not from_regulator)
        at.move("EFD", (VR - KE * EFD - lost(p, EFD)) / (p.TE or 0.01), floor)
        return EFD

    states = {"VC": rest.VT, "lead": VR / p.KA, "VR": VR, "EFD": EFD, "VF": 0}
    return states | {"rate": VR if from_regulator else EFD}, rest.VT + VR / p.KA, equations


def alternator_at_rest(p, rest):
    VE = brentq(lambda VE: rectified(VE, p.KC * rest.IFD) - rest.IFD, 0, 100)
    return VE, p.KE * VE + lost(p, VE) + p.KD * rest.IFD


def alternator(p, at, s, regulator):
    VE = max(at.x["VE"], 0)
    VFE = p.KE * VE + lost(p, VE) + p.KD * s.IFD
    at.move("VE", (regulator(at, s, VFE) - VFE) / p.TE, low=0)
    return rectified(VE, p.KC * s.IFD)


def ac1_and_ac2(p, rest):
    """EXAC1 and ESAC1A are EXAC2 without some of its blocks."""
    KB, KH, KL = getattr(p, "KB", 1), getattr(p, "KH", 0), getattr(p, "KL", 0)
    VE, VFE = alternator_at_rest(p, rest)
    VA = VFE / KB + KH * VFE

    def regulator(at, s, VFE):
        VF = at.derivative("rate", VFE, p.KF, p.TF)
        error = s.VREF - at.lag("VC", s.VT, p.TR) + s.VS - VF
        demand = p.KA * at.lead_lag("lead", error, p.TC, p.TB)
        if not hasattr(p, "VAMAX"):
            return at.limited_lag("VA", demand, p.TA, p.VRMIN, p.VRMAX)
        demand = at.limited_lag("VA", demand, p.TA, p.VAMIN, p.VAMAX) - KH * VFE
        if KL:
            demand = at.clip("VL", demand, -INF, KL * (p.VLR - VFE))
        return at.clip("VR", KB * demand, p.VRMIN, p.VRMAX)

    states = {"VC": rest.VT, "lead": VA / p.KA, "VA": VA, "VE": VE, "rate": VFE}
    return states, rest.VT + VA / p.KA, partial(alternator, p, regulator=regulator)


def ac6a(p, rest):
    VE, VFE = alternator_at_rest(p, rest)
    VH = min(max(p.KH * (VFE - p.VFELIM), 0), p.VHMAX)
    VA = VFE + VH

    def regulator(at, s, VFE):
        error = s.VREF - at.lag("VC", s.VT, p.TR) + s.VS
        u = at.lead_lag("lead", p.KA * error, p.TK, p.TA)
        if p.TC:
            VA = at.clip("VA", (p.TC * u + (p.TB - p.TC) * at.x["VA"]) / p.TB, p.VAMIN, p.VAMAX)
            at.lag("VA", VA, p.TC)
        else:
            VA = at.limited_lag("VA", u, p.TB, p.VAMIN, p.VAMAX)
        VH = at.clip("VH", max(p.KH * (VFE - p.VFELIM), 0), -INF, p.VHMAX or INF)
        VF = at.lead_lag("VF", VH, p.TJ, p.TH)
        return at.clip("VR", VA - VF, s.VT * p.VRMIN, s.VT * p.VRMAX)

    states = {"VC": rest.VT, "lead": VA, "VA": VA, "VE": VE, "VF": VH}
    return states, rest.VT + VA / p.KA, partial(alternator, p, regulator=regulator)


def st1(p, rest):
    def equations(at, s):
        def regulator(VR):
            VF = at.derivative("rate", VR, p.KF, p.TF)
            error = at.clip("VI", s.VREF - at.lag("VC", s.VT, p.TR) + s.VS - VF, p.VIMIN, p.VIMAX)
            return at.lag("VR", p.KA * at.lead_lag("lead", error, p.TC, p.TB), p.TA)

        low, high = s.VT * p.VRMIN - p.KC * s.IFD, s.VT * p.VRMAX - p.KC * s.IFD
        return at.clip("EFD", loop(regulator, p.TA), low, high)

    states = {"VC": rest.VT, "lead": rest.IFD / p.KA, "VR": rest.IFD, "rate": rest.IFD}
    return states, rest.VT + rest.IFD / p.KA, equations


def st1a(p, rest):
    VA = rest.IFD + p.KLR * max(rest.IFD - p.ILR, 0)

    def equations(at, s):
        def regulator(VR):
            error = s.VREF - at.lag("VC", s.VT, p.TR) - at.derivative("rate", VR, p.KF, p.TF)
            VI = at.clip("VI", error + (s.VS if p.VOS == 1 else 0), p.VIMIN, p.VIMAX)
            shaped = at.lead_lag("lead1", at.lead_lag("lead", VI, p.TC, p.TB), p.TC1, p.TB1)
            VA = at.limited_lag("VA", p.KA * shaped, p.TA, p.VAMIN, p.VAMAX)
            return VA + (s.VS if p.VOS == 2 else 0) - p.KLR * max(s.IFD - p.ILR, 0)

        return at.clip("EFD", loop(regulator, p.TA), s.VT * p.VRMIN, s.VT * p.VRMAX - p.KC * s.IFD)

    states = {"VC": rest.VT, "lead": VA / p.KA, "lead1": VA / p.KA, "VA": VA, "rate": rest.IFD}
    return states, rest.VT + VA / p.KA, equations


def st3a(p, rest):
    VM = rest.IFD / bridge(p, rest)
    VR = VM / p.KM + p.KG * rest.IFD

    def equations(at, s):
        VI = at.clip("VI", s.VREF - at.lag("VC", s.VT, p.TR) + s.VS, p.VIMIN, p.VIMAX)
        shaped = at.lead_lag("lead", VI, p.TC, p.TB)
        VR = at.limited_lag("VR", p.KA * shaped, p.TA, p.VRMIN, p.VRMAX)

        def field(EFD):
            VG = at.clip("VG", p.KG * EFD, -INF, p.VGMAX)
            return bridge(p, s) * at.limited_lag("VM", p.KM * (VR - VG), p.TM, p.VMMIN, p.VMMAX)

        return loop(field, p.TM)

    return {"VC": rest.VT, "lead": VR / p.KA, "VR": VR, "VM": VM}, rest.VT + VR / p.KA, equations


def st4b(p, rest):
    KPM = p.KPM if p.KPM or p.KIM else 1
    VM = rest.IFD / bridge(p, rest)
    VR = p.KG * rest.IFD + (0 if p.KIM else VM / KPM)

    def equations(at, s):
        error = s.VREF - at.lag("VC", s.VT, p.TR) + s.VS
        VA = at.lag("VA", at.pi("VR", error, p.KPR, p.KIR, p.VRMIN, p.VRMAX), p.TA)
        VB = bridge(p, s)

        def field(EFD):
            return VB * at.pi("VM", VA - p.KG * EFD, KPM, p.KIM, p.VMMIN, p.VMMAX)

        return loop(field, p.KG * KPM == 0)

    states = {"VC": rest.VT, "VR": VR if p.KIR else 0, "VA": VR, "VM": VM if p.KIM else 0}
    return states, rest.VT + (0 if p.KIR else VR / p.KPR), equations


def pic1(p, rest):
    def source(s):
        return bridge(p, s) if p.KP or p.KI else 1

    VR = (p.KE * rest.IFD + lost(p, rest.IFD) if p.TE else rest.IFD) / source(rest)

    def equations(at, s):
        def regulator(VR):
            VF = at.lag("VF", at.derivative("rate", VR, p.KF, p.TF1), p.TF2)
            error = s.VREF - at.lag("VC", s.VT, p.TR) + s.VS - VF
            VA = at.pi("VA", error, p.KA * p.TA1, p.KA, p.VR2, p.VR1)
            filtered = at.lag("lag", at.lead_lag("lead", VA, p.TA3, p.TA2), p.TA4)
            return at.clip("VR", filtered, p.VRMIN, p.VRMAX)

        E0 = at.clip("E0", loop(regulator, p.TF2 or not p.KF) * source(s), p.EFDMIN, p.EFDMAX)
        if p.TE == 0:
            return E0
        at.move("EFD", (E0 - p.KE * at.x["EFD"] - lost(p, at.x["EFD"])) / p.TE)
        return at.x["EFD"]

    states = {"VC": rest.VT, "VA": VR, "lead": VR, "lag": VR, "rate": VR, "VF": 0, "EFD": rest.IFD}
    return states, rest.VT, equations


_DC = "TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 SWITCH E1 SE1 E2 SE2"

#: Each model's equations, and the order of its record.
MODELS = {
    "SEXS": (simple, "TA_TB TB K TE EMIN EMAX"),
    "SCRX": (simple, "TA_TB TB K TE EMIN EMAX CSWITCH RC_RFD"),
    "IEEET1": (direct_current, "TR KA TA VRMAX VRMIN KE TE KF TF SWITCH E1 SE1 E2 SE2"),
    "IEEET2": (
        partial(direct_current, from_regulator=True),
        "TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 E1 SE1 E2 SE2",
    ),
    "IEEEX1": (direct_current, _DC),
    "EXDC2": (partial(direct_current, bus_fed=True), _DC),
    "ESDC1A": (partial(direct_current, floor=0), _DC),
    "ESDC2A": (partial(direct_current, bus_fed=True, floor=0), _DC),
    "EXAC1": (ac1_and_ac2, "TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE E1 SE1 E2 SE2"),
    "ESAC1A": (
        ac1_and_ac2,
        "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN",
    ),
    "EXAC2": (
        ac1_and_ac2,
        "TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR E1 SE1 E2 SE2",
    ),
    "ESAC6A": (
        ac6a,
        "TR KA TA TK TB TC VAMAX VAMIN VRMAX VRMIN TE VFELIM KH VHMAX TH TJ KC KD KE E1 SE1 E2 SE2",
    ),
    "EXST1": (st1, "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF"),
    "ESST1A": (
        st1a,
        "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    ),
    "ESST3A": (
        st3a,
        "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM "
        "VMMAX VMMIN",
    ),
    "ESST4B": (st4b, "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP"),
    "EXPIC1": (
        pic1,
        "TR KA TA1 VR1 VR2 TA2 TA3 TA4 VRMAX VRMIN KF TF1 TF2 EFDMAX EFDMIN KE TE "
        "E1 SE1 E2 SE2 KP KI KC",
    ),
}


def run(model, values, stages, t):
    """The field voltage at the times t, and for each limit whether it acted.

    Each stage is its first time and the constant signals that hold from then on. The first is at
    rest, and `VREF` is a change of the set-point.
    """
    build, names = MODELS[model]
    p = SimpleNamespace(**dict(zip(names.split(), values, strict=True)))
    states, set_point, equations = build(p, stages[0][1])
    outputs, acted = [], {}

    def evaluate(x, s):
        at = Instant(dict(zip(states, x, strict=True)))
        at.output = equations(at, s)
        return at

    x = list(states.values())
    ends = [begin for begin, _ in stages[1:]] + [t[-1] + 1e-9]
    for (begin, signals), end in zip(stages, ends, strict=True):
        s = SimpleNamespace(**vars(signals) | {"VREF": set_point + signals.VREF})
        at = evaluate(x, s)
        solution = solve_ivp(
            lambda _, x, s=s: list(evaluate(x.tolist(), s).rates.values()),
            (begin, end),
            list((at.x | at.held).values()),  # a limit that jumps takes its state along
            t_eval=[*t[(begin <= t) & (t < end)], end],
            method="RK23",
            rtol=1e-5,
            atol=1e-6,
        )
        *inner, x = solution.y.T
        for at in (evaluate(point, s) for point in inner):
            outputs.append(at.output)
            acted |= {name: acts or acted.get(name, False) for name, acts in at.acts.items()}
    return np.array(outputs), acted
