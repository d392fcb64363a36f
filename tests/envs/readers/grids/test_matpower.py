import pytest
from sample_files import CASE, links_of, scaled

from sparsegain.envs.loading import load_system
from sparsegain.envs.readers.grids.matlab_arithmetic import Calculator
from sparsegain.envs.readers.grids.matlab_syntax import NotPlain, parse
from sparsegain.errors import InputError
from sparsegain.model_based import cost, optimal_gain
from support import CASES

# A chain of four buses with the reactances 0.1, 0.2 and 0.4. What is added to it is on line 19.
FEEDER = "".join((CASES / "ohm_range.m").read_text().splitlines(keepends=True)[:-1])


def chain(*reactances):
    return scaled({f"{i}-{i + 1}": 1 / x for i, x in enumerate(reactances, start=1) if x})


def test_the_cases_with_statements():
    per_km = load_system(CASES / "per_km.m")
    assert links_of(per_km) == scaled({"1-2": 1, "2-3": 2, "3-4": 1})
    assert "Applied 1 statement to the branch table: line 20." in per_km.notes
    assert links_of(load_system(CASES / "ohm_range.m")) == scaled({"1-2": 4, "2-3": 2, "3-4": 1})


def test_a_bus_coupler_makes_one_node():
    merged = load_system(CASES / "zero_x.m", actuated="generators")
    assert links_of(merged) == scaled({"1-2": 10, "2-4": 2.5})
    assert merged.input_names == ("2",)
    assert "3 into 2" in merged.notes[0]
    assert load_system(CASES / "zero_x.m", ground="3").state_names == ("1", "4")
    systems = [load_system(CASES / name) for name in ("zero_x.m", "small_x.m")]
    with_coupler, with_small_reactance = (cost(x, optimal_gain(x)) for x in systems)
    assert with_coupler / 3 < with_small_reactance < 3 * with_coupler


def test_merged_buses_keep_the_name_of_the_slack(load):
    system = load("case.m", CASE.replace("1 20 0 0.1", "1 20 0 0"))
    assert (system.network.nodes, system.state_names) == (("20", "3", "4"), ("3", "4"))
    with pytest.raises(InputError, match="the whole grid is one node"):
        load("case.m", FEEDER + "mpc.branch(:, 4) = 0;")


def test_taps_are_said_to_be_ignored(load):
    assert not any("tap" in note for note in load("case.m", FEEDER).notes)
    tapped = load("case.m", FEEDER + "mpc.branch(1, TAP) = 0.95; mpc.branch(2, TAP) = 1;")
    assert links_of(tapped) == chain(1, 2, 4)
    assert "Ignored the tap ratio or phase shift of 1 transformer" in tapped.notes[0]


@pytest.mark.parametrize(
    ("code", "reactances"),
    [
        ("mpc.branch(:, BR_X) = mpc.branch(:, BR_X) .* [3 1 2]';", (3, 2, 8)),
        ("mpc.branch(:, 3:4) = [3; 1; 2] .* mpc.branch(:, [3 4]);", (3, 2, 8)),
        ("km = [3, 1, ...\n 2]; mpc.branch(:, 4) = mpc.branch(:, 4) ./ km(:);", (1 / 3, 2, 2)),
        ("mpc.branch(mpc.branch(:, 4) < 0.3, 4) = 0.3;", (3, 3, 4)),
        (
            "k = find(mpc.branch(:, 1) == 2 | mpc.branch(:, 2) == 4); mpc.branch(k, 4) = 1;",
            (1, 10, 10),
        ),
        ("mpc.branch(end, :) = [];", (1, 2, 0)),
        ("mpc.branch(ismember(mpc.branch(:, 1), [3 7]), :) = [];", (1, 2, 0)),
        ("mpc.branch(3, BR_STATUS) = 0;", (1, 2, 0)),
        ("mpc.branch = mpc.branch(1:end-1, :);", (1, 2, 0)),
        ("mpc.branch(2, 4) *= 1 + 2;", (1, 6, 4)),
        ("mpc.branch(:, 4) += 0.1", (2, 3, 5)),
        ("mpc.branch(:, 4) = mpc.branch(:, 4) / 2 + 0.05;", (2, 3, 5)),
        ("mpc.branch(:, 4) = max(mpc.branch(:, 4), 0.2);", (2, 2, 4)),
        ("mpc.branch(:, 4) = mpc.branch(:, 4) .^ 2", (1, 4, 16)),
        ("mpc.branch(11) = 0.1;", (1, 1, 4)),
        ("mpc.branch = [mpc.branch; 1 2 0 0.1 0 0 0 0 0 0 1 -360 360];", (0.5, 2, 4)),
        ("mpc.branch(end + 1, :) = mpc.branch(1, :);", (0.5, 2, 4)),
        ("b = mpc.branch; b(1, 4) = 0.3; mpc.branch = b;", (3, 2, 4)),
        ("old = mpc; old.branch(1, 4) = 0.3;", (1, 2, 4)),
        ("new = mpc; new.branch(1, 4) = 0.3; mpc = new;", (3, 2, 4)),
        ("[f, t, ~, x] = idx_brch; mpc.branch(f, x) = 0.3;", (3, 2, 4)),
        ("n = 0; if n, mpc.branch(1, 4) = 9; else mpc.branch(2, 4) = 0.5; end", (1, 5, 4)),
        (
            "if 1 > 2\n x = 1;\nelseif true\n x = .5;\nelse\n x = 2;\nend\nmpc.branch(1, 4) = x",
            (5, 2, 4),
        ),
        ("return\nmpc.branch(1, 4) = 9;", (1, 2, 4)),
        ("end\nfunction mpc = other(mpc)\nmpc.branch(1, 4) = 9;", (1, 2, 4)),
        ("for k = 1:3\n mpc.bus(k, PD) = rand;\nend\ndisp('it''s 100% done')", (1, 2, 4)),
        ("z = f(1); mpc.branch(:, 4) = mpc.branch(:, 4) / z; mpc.branch(:, 4) *= z^2", (1, 2, 4)),
    ],
)
def test_plain_arithmetic_is_applied(load, code, reactances):
    assert links_of(load("case.m", FEEDER + code)) == chain(*reactances)


@pytest.mark.parametrize(
    ("code", "line"),
    [
        ("mpc.branch(:, 4) = mpc.branch(:, 4) / 4 .* km;", 19),
        ("mpc.branch(:, 4) = mpc.branch(:, 4) / z + 1;", 19),
        ("mpc.branch(1, 4) = mpc.branch(1, 4) / z;", 19),
        ("km = csvread('km.csv');\nmpc.branch(:, 4) = mpc.branch(:, 4) .* km;", 20),
        ("mpc.branch(:, 4) = mpc.branch(:, 4) / z;\nmpc.branch(1, 4) = 1;", 20),
        ("mpc.branch(:, 3) = f(1);\nmpc.branch(mpc.branch(:, 3) > 0, 11) = 0;", 20),
        ("mpc.branch(:, c) = 1;", 19),
        ("mpc.branch(k, :) = [];", 19),
        ("mpc.branch(:, 4) = [1 2];", 19),
        ("mpc.branch(:, 4:end) = [];", 19),
        ("for k = 1:3\n  mpc.branch(k, 4) = k;\nend", 20),
        ("c = 3; for k = 1:2\n  mpc.branch(1, c) = 1; c = c + 1;\nend", 20),
        ("x = 1; while f(x), x = 2; end\nmpc.branch(1, 4) = x;", 20),
        ("if nargin, mpc.branch(1, 11) = 0; end", 19),
        ("if nargin, return; end\nmpc.branch(1, 11) = 0;", 20),
        ("mpc = ext2int(mpc);", 19),
        ("[mpc, ok] = scale(mpc);", 19),
        ("mpc.('branch')(1, 4) = 1;", 19),
        ("eval('mpc.branch(1, 4) = 1');", 19),
        ("apply_outages", 19),
        ("mpc.gen(:, GEN_STATUS) = f(1);", 19),
        ("mpc.branch(1:1e12, 4) = ones(1e6);", 19),
        ("mpc.branch(1, 4) = " + "(" * 5000 + "1" + ")" * 5000, 19),
    ],
    ids=lambda value: str(value)[:40],
)
def test_whatever_else_touches_a_table_is_refused(load, code, line):
    with pytest.raises(InputError, match=f"line {line} computes the .* savecase"):
        load("case.m", FEEDER + code)


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("-2^2", [[-4]]),
        ("2^-1 * 4", [[2]]),
        ("2^3^2", [[64]]),
        ("8 / 2 / 2 - 1 - 1", [[0]]),
        ("[1 -2, 1 - 2, 1-2]", [[1, -2, -1, -1]]),
        ("[1 (2) + 1]", [[1, 3]]),
        ("1:2:6", [[1, 3, 5]]),
        ("1:1 + 2", [[1, 2, 3]]),
        ("[1 2]' * [3 4]", [[3, 4], [6, 8]]),
        ("1./[2 4]", [[0.5, 0.25]]),
        ("~[0 1] | [0 0] & 1", [[True, False]]),
        ("sum([1 2; 3 4], 2)", [[3], [7]]),
        ("1d2 + size(ones(2, 3), 2)", [[103]]),
    ],
)
def test_expressions_follow_matlabs_rules(code, value):
    assert Calculator({}).value(parse(code)).tolist() == value


@pytest.mark.parametrize("code", ["1 / [1 2]", "[1 2]^2", "2i", "system(1)", "1 +", "[1 2; 3]"])
def test_other_expressions_have_no_value(code):
    with pytest.raises(NotPlain):
        Calculator({}).value(parse(code))
