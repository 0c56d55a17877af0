"""Reading a large PSS/E RAW file, against only splitting it into numbers."""

import csv

import qbt

BUSES = 70_000


def chain_of_buses(n):
    """Write a chain with loads, generators and transformers, as a RAW file of version 33."""
    owners = ", 1,1.0000, 0,1.0000, 0,1.0000, 0,1.0000"
    winding = "1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0"
    unit = f"35, 0, 99, -99, 1, 0, 100, 0, 1, 0, 0, 1, 1, 100, 90, 0{owners}"
    transformer = f"0,'1 ',1,1,1,0,0,2,' ',1{owners}\n0, 0.1, 100\n{winding}\n1, 0"
    sections = [
        (f"{k + 1},'BUS {k}', 138.0, 2, 1, 1, 1, 1.0, 0.0, 1.1, 0.9, 1.1, 0.9" for k in range(n)),
        (f"{k},'1 ', 1, 1, 1, 5.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1, 1" for k in range(1, n, 2)),
        (),
        (f"{k},'1 ', {unit}" for k in range(1, n, 7)),
        (f"{k},{k + 1},'1 ', 1E-3, 1E-2, 0{', 0.0' * 7}, 1, 1, 0.0{owners}" for k in range(1, n)),
        (f"{k},{k + 2},{transformer}" for k in range(1, n - 2, 4)),
    ]
    text = "".join("\n".join([*section, "0\n"]) for section in sections)
    return f"0, 100, 33\n\n\n{text}Q\n"


def split_into_numbers(path):
    """Do the least that any reader must: split the lines, and convert the unquoted fields."""
    lines = path.read_text("utf-8").splitlines()[:-1]  # The last line is the Q.
    return list(csv.reader(lines, quotechar="'", quoting=csv.QUOTE_NONNUMERIC))


def test_reading_70000_buses(race, tmp_path):
    path = tmp_path / "chain.raw"
    path.write_text(chain_of_buses(BUSES), "utf-8")
    case, _ = race(
        f"reading a RAW file of {BUSES:,} buses",
        lambda: qbt.load_case(path),
        # qbt also checks the fields and builds a case. It may take ten times as long.
        ("csv.reader, which only splits and converts", lambda: split_into_numbers(path), 0.1),
        rounds=3,
        warm=False,
    )
    assert len(case.bus) == BUSES
