"""DYR records for the units of three_area.raw."""

UNITS = "101 1", "102 G1", "102 G2", "201 1", "202 1", "301 1", "302 1", "303 1"
ROUND = [7, 0.04, 0.7, 0.06, 4.5, 0.5, 1.8, 1.7, 0.3, 0.5, 0.22, 0.14, 0.08, 0.35]
SALIENT = [6, 0.05, 0.07, 3.5, 0.5, 1.1, 0.7, 0.32, 0.24, 0.15, 0.1, 0.3]
SEXS = [0.2, 10, 60, 0.05, -5, 6]

#: The records of the machines, which between them take every branch.
MACHINE_SAMPLES = {
    "GENCLS": [[4, 2]],
    "GENROU": [ROUND, [*ROUND[:12], 0, 0], [*ROUND[:2], 0, *ROUND[3:]]],
    "GENROE": [ROUND],
    "GENSAL": [SALIENT],
    "GENSAE": [SALIENT],
}


def record(unit, model, values):
    bus, name = unit.split()
    return f"{bus} '{model}' {name} {' '.join(map(str, values))} /\n"


def everywhere(**models):
    """The same records at every unit."""
    return "".join(record(unit, *item) for unit in UNITS for item in models.items())
