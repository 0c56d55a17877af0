"""Machine data from tables, arrays and the case."""

import numpy as np
import pytest

import qbt
from qbt.io._machines import machine_data, read_machines
from tests.grids import five_bus

CSV = (
    "bus,id,x_d,H,D,base_mva\n10,1,0.3,5.0,2.0,300\n400,1,0.25,3.5,2.0,150\n20,1,0.28,4.0,1.5,200\n"
)
WANTED = np.array([[0.1, 15, 6], [0.25 / 1.5, 5.25, 3], [0.14, 8, 3]])
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    """A function that reads text as the five-bus grid's machine table."""

    def load(text, encoding="utf-8", case=None):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return machine_data(qbt.load_case(case or five_bus()), tmp_path / "m.csv")

    return load


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        EUROPEAN,
        "sep=;\n" + EUROPEAN.upper(),
        CSV.replace(",", "\t").replace("\n", "\r\n"),
        "Machines, 2026,,,,\n,,,,,\n" + CSV.replace("\n400", "\n\n,,,,,\n400"),
        CSV.replace("x_d,H", "X'd (p.u.), H [s] ").replace("0.3", '" 3E-1"'),
        "".join(f'"Süd, {k}",{line},\n' for k, line in enumerate(CSV.splitlines())),
        CSV.replace("\n", "\n,,pu,s,pu,MVA\n", 1),
        CSV.replace("\n", "\nNo.,-,[p.u. on MBASE],(MW·s/MVA),[-]\n", 1),
        CSV.replace(",", " ").replace("\n", "\n  pu sec pu MVA\n", 1),
        CSV.replace("\n", "\n-,,-,-,-,-\n", 1),
        "H;bus;D;x_d\n8;20;3;0,14\n15;10;6;0,1\n5,25;400;3;0,16666666666666666\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_spreadsheets_save_it(read, text, encoding):
    np.testing.assert_allclose(read(text, encoding), WANTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "35,1,0.3,5,2,100\n", "line 5: there is no generator at bus 35"),
        (CSV + "10,2,0.3,5,2,100\n", "line 5: bus 10 has 1 generator"),
        (CSV + "10,1,0.3,5,2,100\n", "line 5: .*line 2 too"),
        (CSV.replace("\n10,", "\n#N/A,"), "line 2: the bus is missing"),
        (CSV.replace("\n400,", "\n#REF!,"), 'line 3: bus is "#REF!"'),
        (CSV.replace("5.0", "0"), "line 2: at bus 10, .*inertia"),
        (CSV.replace("5.0", "five"), 'line 2: H is "five"'),
        (CSV.replace("300", ""), "line 2: base_mva"),
        (CSV.replace("300", "0"), "line 2: base_mva"),
        (CSV.replace("300", '"1,300"'), "line 2: .*ambiguous"),
        (EUROPEAN.replace("300", "1.300"), "line 2: .*ambiguous"),
        (CSV.replace("0.3", "0,3"), "line 2: 7 cells"),
        (CSV.replace(",2.0,300", ""), "line 2: 4 cells"),
        (CSV.replace("H", "Hh"), 'unknown column "hh"'),
        (CSV.replace("x_d", "x_d (%)"), "unknown column"),
        (CSV.replace("x_d", "x″d"), "unknown column"),
        (CSV.replace("\n", "\n,,%,s,pu,MVA\n", 1), 'line 2: .*x_d in "%"'),
        (CSV.replace("\n", "\n,,pu,MWs,pu,MVA\n", 1), 'line 2: .*H in "MWs"'),
        (CSV.replace("\n", "\n,,pu,s,pu,kVA\n", 1), 'base_mva in "kVA"'),
        ("bus,x_d\n,pu on MBASE\n10,0.3\n", "row of units"),
        (CSV.replace("D", "H"), "column H twice"),
        (CSV.partition("\n")[2], "no header"),
        (CSV.partition("\n")[0], "no machines"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)


def test_columns_with_a_row_of_units():
    case = qbt.load_case(five_bus())
    columns = {"bus": [np.nan, 10, 400], "H": ["s", "15", "5.25"]}
    np.testing.assert_array_equal(machine_data(case, columns)[:, 1], [15, 5.25, np.nan])
    with pytest.raises(qbt.InputError, match='H in "ms"'):
        machine_data(case, columns | {"H": ["ms", "15", "5"]})


def test_id_counts_generators_out_of_service_too(read):
    case = five_bus()
    case["gen"] = case["gen"][[0, 1, 2, 1]]
    case["gen"][1, 7] = 0
    np.testing.assert_array_equal(read("bus,id,H\n400,2,7\n", case=case)[:, 1], [np.nan] * 3 + [7])
    with pytest.raises(qbt.InputError, match="id must be from 1 to 2"):
        read("bus,H\n400,7\n", case=case)


def test_empty_cells_are_estimated_and_counted(tmp_path):
    (tmp_path / "m.csv").write_text(CSV.replace("3.5", ""))
    grid = qbt.swing_model(five_bus(), machines=tmp_path / "m.csv")
    np.testing.assert_allclose(grid.inertia, [15, 0.04 * np.hypot(60, 3.48931518), 8])
    assert (grid.estimated, grid.generators) == (1, 3)


def test_arrays_dicts_and_gen_dyn_agree():
    columns = dict(zip(("x_d", "H", "D"), WANTED.T, strict=True))
    grids = [qbt.swing_model(five_bus(), machines=given) for given in (WANTED, columns)]
    grids.append(qbt.swing_model(five_bus() | {"gen_dyn": WANTED}))
    for grid in grids:
        np.testing.assert_array_equal([grid.inertia, grid.damping], WANTED.T[1:])
        np.testing.assert_array_equal(grid.power, grids[0].power)
    with pytest.raises(qbt.InputError, match="bus 400: the inertia"):
        qbt.swing_model(five_bus(), machines={"H": [1, -1, 1]})
    with pytest.raises(qbt.InputError, match="2 rows"):
        qbt.swing_model(five_bus(), machines=WANTED[:2])


@pytest.mark.parametrize(
    "header", ["Xd,X'd,X''d,Xq,T'do", "xd,xdp,xdpp,Xl,Td0p", "Xd,x_d,X″d,X′q,X2"]
)
def test_data_sheets(read, header):
    rows = "10,1.8,0.3,0.2,1.7,6,5,2,300\n400,1.7,.25,.2,1,6,3.5,2,150\n20,2,.28,.2,1,6,4,1.5,200"
    np.testing.assert_allclose(read(f"bus,{header},H,D,base_mva\n{rows}"), WANTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("0.28", "28"), r"line 4 \(bus 20\): x_d .*percent"),
        (CSV.replace("0.3", "1.8"), "line 2 .*synchronous"),
        (CSV.replace("3.5", "525"), "line 3 .*H is .*MW·s"),
        ("bus,H\n10,1500\n", "MW·s"),
        (CSV.replace("3.5", "0.005"), "line 3 .*H is only 0.005 s"),
        ("bus,H\n10,0.08\n400,0.028\n20,0.042\n", "and 2 more: H is only .*2H/ω"),
        (CSV.replace("0.28", "0.003"), "line 4 .*x_d is only 0.003"),
        ("bus,R\n10,5\n", "droop R .*percent"),
        ("bus,R\n10,0.003\n", "armature resistance"),
        ("bus,T\n10,5\n", "without a droop"),
    ],
)
def test_unlikely_values(read, text, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        read(text)


def test_droops_and_identifiers(tmp_path):
    (tmp_path / "m.csv").write_text("bus,id,R,T,base_mva\n102,g2,0.04,,240\n")
    case = qbt.load_case("three_area.raw")
    [(row, droop)] = read_machines(case, tmp_path / "m.csv").governors.items()
    assert (row, droop.model, droop.values, droop.base_mva) == (2, "DROOP", (0.04, 0.5), 240)
    droops = read_machines(qbt.load_case(five_bus()), {"R": [0.05, np.nan, 0.05], "T": 2}).governors
    assert {k: (d.values, d.base_mva) for k, d in droops.items()} == {
        0: ((0.05, 2), 250),
        2: ((0.05, 2), 160),
    }
