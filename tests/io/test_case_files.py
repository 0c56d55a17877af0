"""Reading .m files: each legal way of writing gives the same grid, and the rest is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qbt
from qbt.io import _files
from tests.grids import assert_five_bus, five_bus, five_bus_text

TEXT = five_bus_text()
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """A function that reads text or bytes as a .m file."""
    path = tmp_path_factory.mktemp("cases") / "grid.m"

    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return qbt.load_case(path)

    return load


def edited(old, new):
    """The five-bus file with one piece replaced."""
    assert old in TEXT
    return TEXT.replace(old, new)


SAME_GRID = {
    "commas": five_bus_text(blank=", "),
    "no semicolons": five_bus_text(end=""),
    "one line": edited(";\n", "; "),
    "continued row": edited("120 40 ", "120 40 ... then shunts; ]\n  "),
    "continued without a blank": edited("120 40 ", "120 40...\n "),
    "comments": edited("0.9;\n40", "0.9; % not ] the end; 'x\n% 36 1 5 5\n40")
    + "% mpc.baseMVA = 1;",
    "block comments": edited("35 1 120", "%{\n1 2 3\n %{\n]\n %}\n4\n%}\n35 1 120"),
    "names": TEXT + "mpc.bus_name = {\n 'A 5% ; ]';\n 'd''Or }'; \"x\"\n 'a', 'b' };",
    "costs": TEXT + "mpc.gencost = [2 0 0 3 1 2 3; 1 0 0 1 5 5 0];\nmpc.areas = [];",
    "infinite limits": edited("150 -150", "Inf -Inf"),
    "arithmetic": edited("120 40 0 10", "360/3 50 - 10 -0 sqrt(100)").replace("= 100", "= 2*5e1"),
    "helper variables": "p = 60;\n" + edited("120 40", "2*p (p-20)").partition("\n")[2],
    "struct name": TEXT.replace("mpc", "net").replace("net = five", "[net] = five()") + "end\n",
    "version 1": edited("mpc = five", "[baseMVA, bus, gen, branch] = five")
    .replace("mpc.", "")
    .replace(" -360 360", ""),
    "kilowatts": edited("120 40", "120e3 40e3")
    + "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, ...\n PD, QD] = idx_bus;\n"
    + "mpc.bus(3, [PD QD]) = mpc.bus(3, [PD, QD]) / 1e3;",
    "ohms": edited("0 0.05 0 0", "0 26.45 0 0")
    + "define_constants\nz = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);\n"
    + "mpc.branch(end, BR_R:BR_X) = mpc.branch(end, BR_R:BR_X) ./ z;",
    "if": edited("= 100", "= 1")
    + "fixed = 0;\nif fixed\n mpc.bus(:, 3) = 0;\nelseif ~fixed && 1 < 2, mpc.baseMVA = 100;\n"
    + "else mpc.baseMVA = 5; end",
    "find": edited("400 60", "400 0") + "k = find(mpc.gen(:, 2) == 0 & ...\n mpc.gen(:, 1) > 5);\n"
    "mpc.gen(k, 2) = 60;",
    "delete and append": TEXT + "row = mpc.gen(3, :); mpc.gen(3, :) = []; mpc.gen(end+1, :) = row;",
    "copies are values": TEXT + "other = mpc; other.bus(:, 3) = 0; other.baseMVA = 1;",
    "return": TEXT + "return;\nmpc.baseMVA = 1;",
    "switched off": TEXT
    + "mpc.bus(6, :) = [77 4 5 1 0 0 1 1 0 0 1 1.1 0.9];\n"
    + "mpc.gen(4, :) = [35 50 9 5 -5 1.1 0 0 8 0];\n"
    + "mpc.branch = [mpc.branch; 10 400 0 0 0 0 0 0 0 0 0 -360 360; 40 77 0 1 0 0 0 0 0 0 1 0 0];",
}


@pytest.mark.parametrize("kind", SAME_GRID)
def test_ways_of_writing(read, kind):
    assert_five_bus(read(SAME_GRID[kind]))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]
)
def test_encodings(read, encoding, newline):
    text = TEXT + "% Zürich … süd\nmpc.bus_name = {'Köln'};\n"
    assert_five_bus(read(text.replace("\n", newline).encode(encoding)))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2]", [[-1]]),
        ("[1- 2 +3]", [[-1, 3]]),
        ("[pi (2)]", [[np.pi, 2]]),
        ("[max(1, 2) min([4 3])]", [[2, 3]]),
        ("[-2^2 2^-1 2^3^2 1./4 1d2 .5 5.]", [[-4, 0.5, 64, 0.25, 100, 0.5, 5]]),
        ("[[1 2]' [3 4]']", [[1, 3], [2, 4]]),
        ("[1:3; 6:-2:1]", [[1, 2, 3], [6, 4, 2]]),
        ("[1 2] * [3; 4] + round(-2.5) + mod(-1, 3)", [[10]]),
        ("[1 ~1 1 ~= 2]", [[1, 0, 1]]),
        ("[size(mpc.bus, 1) sum(mpc.bus(mpc.bus(:, 2) == 1, 3)) mpc.bus(end)]", [[5, 210, 0.9]]),
        ("[sin(acos(0.8)) cosd(60)]", [[0.6, 0.5]]),
    ],
)
def test_expressions(read, expression, value):
    np.testing.assert_allclose(read(f"{TEXT}mpc.gen_dyn = {expression};").gen_dyn, value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "mpc = scale_loads(mpc, 2);", 'line 24: "scale_loads"'),
        (TEXT + "disp(3)", "line 24: .*not an assignment"),
        (TEXT + "for k = 1:3\nend", 'line 24: "for"'),
        (TEXT + "x = eval('1');", 'line 24: "eval"'),
        (TEXT + "x = sqrt(-1);", "line 24: the result is not real"),
        (TEXT + "x = 2i;", "line 24"),
        (TEXT + "x = mpc.bus(9, 1);", "line 24: index 9"),
        (TEXT + "mpc.bus(:, 3) = [1 2];", "line 24: cannot put"),
        (TEXT + "if 1\nx = 1;", 'line 24: this "if" has no "end"'),
        (TEXT + "%{\nx = 1;", "line 24: this block comment"),
        (TEXT + "function y = f()\n", "line 24: .*one function"),
        (edited("120 40 0 10 1 1 0 230 1", "120 40"), "line 7: ragged"),
        (edited("10 3 0 0 ", "10 3 0 "), "line 5: ragged"),
        (edited("120 40", "120,,40"), "line 7"),
        (edited("120 40", "120.5.5 40"), "line 7"),
        (TEXT[: TEXT.index("40 400")], "line 16: .*never closed"),
        (edited("0.9;\n];", "0.9;"), "line 4: .*not closed"),
        (TEXT[: TEXT.index("mpc.branch")], "has no branch"),
        (edited("35 40 0.01", "35 41 0.01"), "line 20: .*unknown bus 41"),
        (edited("400 60", "401 60"), "line 13: .*unknown bus 401"),
        (edited("40 1 90", "35 1 90"), "line 8: .*bus 35 is repeated"),
        (edited("40 1 90", "40 7 90"), "line 8: .*type 7"),
        (edited("120 40", "NaN 40"), "line 7: .*PD is NaN"),
        (edited("40 0.01 0.05", "40 0 0"), "line 20: .*bus 35 to bus 40 has zero impedance"),
        (edited("= 100", "= 0"), "baseMVA must be"),
        ("", "has no baseMVA"),
        (TEXT + "x = " + "(" * 5000, "nested deeper than the limit"),
        (TEXT + "if 1\n" * 5000, "nested deeper than the limit"),
        (TEXT + "x = pi" + "'" * 5000, "nested deeper than the limit"),
        (TEXT + "x = zeros(1e6);", "line 24: .*limit"),
        (TEXT + "x = 1:1e12;", "line 24: .*limit"),
        (TEXT + "x = (1:1e5)' + (1:1e5);", "line 24: .*limit"),
        (TEXT + "mpc.bus(1e9, 1) = 1;", "line 24: .*limit"),
        (TEXT + "x = 1;\n" + "x = [x x x x];\n" * 30, "limit"),
        (TEXT + "x = zeros(4000);\n" * 30, "computes more than the limit"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals(read, text, message):
    with pytest.raises(qbt.InputError, match=message):
        read(text)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(_files, "MAX_FILE_BYTES", 100)
    with pytest.raises(qbt.InputError, match="larger than the limit"):
        read(TEXT)


@st.composite
def rewritten(draw):
    """The five-bus file in a random legal spelling, as bytes."""

    def match_identifier(*options):
        return draw(st.sampled_from(options))

    def cell(v):
        plain = repr(float(v))
        return match_identifier(
            plain, plain, f"{v:.17e}", f"({plain})", f"{2 * v}/2", f"0 + {plain}", f"one*{plain}"
        )

    name = match_identifier("mpc", "s", "my_case2")
    text = match_identifier("", f"function {name} = f\n", f"% about\n\nfunction [{name}] = f()\n")
    text += f"one = 1; {name}.baseMVA = 100{match_identifier(';', '', ',')}\n"
    for table in draw(st.permutations(["bus", "gen", "branch"])):
        text += f"{name}.{table} = [" + match_identifier("", "\n", " % ] ;\n", " ...\n")
        for row in five_bus()[table]:
            if draw(st.booleans()):
                text += match_identifier(" ", "\t", ", ").join(map(str, row))
            else:
                text += "".join(
                    cell(v) + match_identifier(" ", "\t", ",", " , ", " ... x\n ") for v in row
                )
            text += match_identifier(";", "\n", ";\n", " ; % 1 2\n", "\n\n", "\n%{\n9 9\n%}\n")
        text += match_identifier("]\n", "];\n", "]; ")
    return text.replace("\n", match_identifier("\n", "\r\n")).encode(
        match_identifier("utf-8", "utf-8-sig", "utf-16")
    )


@settings(SEEDED, max_examples=60)
@given(rewritten())
def test_random_legal_ways_read_back_equal(read, content):
    case = read(content)
    for table in "bus", "gen", "branch":
        np.testing.assert_array_equal(getattr(case, table), five_bus()[table])


JUNK = st.one_of(
    st.binary(max_size=3),
    st.sampled_from([*"[](){};,'%:=.-^*\n", "...", "end", "if ", "1e999", "[]", "mpc"]).map(
        str.encode
    ),
)


@settings(SEEDED, max_examples=600)
@given(
    st.sampled_from(list(SAME_GRID.values())),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), JUNK), min_size=1, max_size=3),
)
def test_damage_raises_only_qbt_errors(read, text, cuts):
    content = text.encode()
    for place, length, junk in cuts:
        at = int(place * len(content))
        content = content[:at] + junk + content[at + length :]
    try:
        solved = qbt.power_flow(read(content))
    except (qbt.QbtError, qbt.QbtWarning):
        return
    assert np.isfinite(solved.bus[:, 7:9]).all()
