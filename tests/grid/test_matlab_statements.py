import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fwsolve.errors import InputError
from fwsolve.grid import read_grid
from fwsolve.grid.formats.matlab import evaluator


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("50/3", 50 / 3),
        ("-2^2", -4),
        ("2^-1 + 2^3^2", 64.5),
        ("1.5D2 + .5", 150.5),
        ("sum([1 -2 + 4])", 3),
        ("numel([1 - 2, 1 -2 pi (3)])", 5),
        ("[1 2] * [3 4]'", 11),
        ("sum(2.^[1 2])", 6),
        ("sum(10:-3:1) + numel(1:0)", 22),
        ("round(2.5) - round(-0.5)", 4),
        ("sin(acos(0.6))", 0.8),
        ("true + true", 2),
        ("max(mpc.bus(:, PD)) + min(3, 4)", 63),
        ("mpc.bus(end, PD) + mpc.bus(end - 1)", 30.9),
        ("mpc.bus(mpc.bus(:, BUS_I) == 35, PD)", 30),
        ("find(ismember(mpc.bus(:, 1), [20 21]))", 2),
        ("size(mpc.bus, 2) + length(mpc.gen)", 23),
        ("1 + ... a comment; with 'marks\n 2", 3),
    ],
)
def test_expressions(triangle, expression, value):
    assert triangle(f"mpc.bus(1, PD) = {expression};").loads[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("statements", "loads"),
    [
        ("mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", [0, 0.06, 0.03]),
        ("[~, ~, ~, ~, ~, ~, P] = idx_bus; mpc.bus(2:3, P) = [1 2]", [0, 1, 2]),
        ("%{\nmpc.bus(2, PD) = 1;\n%{\n%}\nmpc.bus(3, PD) = 1;\n%}", [0, 60, 30]),
        ("%{ only a comment\nmpc.bus(2, PD) = 1;", [0, 1, 30]),
        ("s = 'it''s 100% [;'; mpc.bus(2, PD) = 1; % mpc.bus(3, PD) = 1;", [0, 1, 30]),
        ("if 0, mpc.bus(2, PD) = f(1); elseif 1, mpc.bus(2, PD) = 2; else x = 1; end", [0, 2, 30]),
        ("if isfield(mpc, 'areas')\n x = 1;\nelse mpc.bus(2, PD) = 2;\nend", [0, 2, 30]),
        ("for i = 1:3\n if i == 2, continue, end\n mpc.bus(i, PD) = i;\nend", [1, 60, 3]),
        ("for (i = [3 1])\n mpc.bus(i, PD) = 5; break\nend", [0, 60, 5]),
        ("if true, return; end\nmpc.bus(2, PD) = 1;", [0, 60, 30]),
        ("end\nfunction other\nmpc.bus(2, PD) = 1;\nend", [0, 60, 30]),
        ("old = mpc; mpc.bus(:, PD) = 1; mpc.bus(2, PD) = old.bus(2, PD);", [1, 60, 1]),
        ("b = mpc.bus; b(3, PD) = 4; mpc.bus = f(); mpc.bus = b;", [0, 60, 4]),
        ("mpc.bus = [mpc.bus; 7 4 2/4 zeros(1, 10)];", [0, 60, 30, 0.5]),
        ("mpc.bus(end + 1, 1:3) = [7 4 8];", [0, 60, 30, 8]),
        ("mpc.bus(2, :) = []; mpc.branch([1 3], :) = [];", [0, 30]),
        ("[n, m] = size(mpc.bus); k = []; k(end + 1) = n; mpc.bus(k, PD) = m;", [0, 60, 13]),
        ("mpc.kind = {'a'; 'b'; 'a'}; mpc.bus(strcmp(mpc.kind, 'a'), PD) = 2;", [2, 60, 2]),
        ("mpc.note = datestr(now); while f(1), x = 2; end\nfprintf('a = %d', 1)", [0, 60, 30]),
    ],
)
def test_statements(triangle, statements, loads):
    assert triangle(statements).loads == pytest.approx(loads)


@pytest.mark.parametrize(
    "statements",
    [
        "mpc = scale_load(2, mpc);",
        "mpc = add_userfcn(mpc, 'formulation', @mine);",
        "mpc.branch(:, RATE_A) = rand(3, 1);",
        "mpc.gencost = modcost(mpc.gencost, 2);",
        "k = rand; j = 2 * k; mpc.bus(:, PD) = j; mpc.bus(1, PD) = 0;",
        "if rand > 0.5, mpc.baseMVA = 1; end",
        "if rand > 0.5, return; end",
        "if (rand > 0.5) return; end",
        "if (1) mpc.baseMVA = 1; end",
        "while 1, mpc.bus(1, PD) = 1; end",
        "switch 1, case 1, mpc.bus(1, PD) = 1; end",
        "try, mpc.bus(1, PD) = 1; catch, end",
        "[mpc.bus, mpc.gen] = deal(1, 2);",
        "mpc.('bus')(1, 3) = 1;",
        "mpc(1).baseMVA = 1;",
        "mpc.baseMVA *= 2;",
        "mpc.bus(:, PD) = [1 2];",
        "mpc.bus(0, PD) = 1;",
        "mpc.bus(1, PD) = sqrt(-1);",
        "mpc.bus(1, PD) = 2i;",
        "mpc.bus(1e7, 1e7) = 1;",
        "mpc.bus = zeros(1e9);",
        "mpc.bus(1, PD) = sum(1:9^9^9);",
        "eval('mpc.baseMVA = 1');",
        "x = evalc('mpc.baseMVA = 1');",
        "load other.mat",
        "apply_changes",
    ],
)
def test_what_cannot_be_evaluated_is_quoted_with_its_line(triangle, statements):
    with pytest.raises(InputError, match=r"sample\.m, line 25, `") as error:
        triangle(statements)
    assert statements[:3] in str(error.value)


def test_a_refusal_names_its_first_cause(triangle):
    with pytest.raises(InputError, match=r"line 27, .* depends on line 25, `k = rand`"):
        triangle("k = rand;\nj = k;\nmpc.baseMVA = j;")


def test_endless_work_is_refused(triangle, monkeypatch):
    monkeypatch.setattr(evaluator, "_MAX_STEPS", 5000)
    with pytest.raises(InputError, match="too long"):
        triangle("for i = 1:1e4, for j = 1:1e4, end, end")
    with pytest.raises(InputError, match="nested too deeply"):
        triangle(f"mpc.baseMVA = {'(' * 5000}1{')' * 5000};")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mpc", "grid"),
        ("function mpc = triangle", ""),
        ("function mpc = triangle", "function [mpc] = triangle()"),
        (";\n", "\n"),
        ("\t1\t", ", 1, "),
        ("\t60\t", "\t... MW\n 60\t"),
        ("\t60\t", "\t120/2\t"),
        ("0.9;\n", "0.9; % a ] and a ' \n\n% 1 2 3\n"),
        ("mpc.version", "mpc.bus = [1 2 3];\nmpc.version"),
    ],
)
def test_ways_to_write_the_tables(read_source, triangle_text, old, new):
    assert read_source(triangle_text.replace(old, new)).flows == pytest.approx([50, 40, -10])


def test_version_1_returns_loose_tables(read_source, triangle_text):
    text = triangle_text.replace("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = ")
    grid = read_source(text.replace("mpc.", ""))
    assert grid.flows == pytest.approx([50, 40, -10])
    assert grid.generators.costs[1, 5] == 30


def test_a_case_may_start_from_another(read_source):
    for start in ("loadcase('case9')", "case9"):
        grid = read_source(f"function mpc = mine\nmpc = {start};\nmpc.bus(:, 3) = 2*mpc.bus(:, 3);")
        assert grid.loads == pytest.approx(2 * read_grid("case9").loads)
    with pytest.raises(InputError, match="at most"):
        read_source("mpc = loadcase('sample');")


def test_damaged_tables_are_located(read_source, triangle_text):
    with pytest.raises(InputError, match="line 8 has 12 values"):
        read_source(triangle_text.replace("\t60\t", "\t"))
    with pytest.raises(InputError, match="decimal commas"):
        read_source(triangle_text.replace("0.1\t", "0,1\t"))
    with pytest.raises(InputError, match=r"line 20.*never closed"):
        read_source(triangle_text[:-10])


PIECES = "mpc .bus .gen ( ) [ ] { } , ; : = == ' 1 2.5 - * ^ end if for else x PD zeros size ... %"


@settings(deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from([*PIECES.split(), " ", "\n", "mpc.bus(", "x = "]), max_size=12))
def test_any_text_gives_a_grid_or_a_clean_error(triangle, pieces):
    with contextlib.suppress(InputError):
        assert len(triangle("".join(pieces)).buses)
