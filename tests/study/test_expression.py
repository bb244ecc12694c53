import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwsolve.errors import InputError
from fwsolve.study.file.expression import FUNCTIONS, MAX_LENGTH, MAX_NESTING, parse_expression

quick = settings(derandomize=True, max_examples=300, deadline=None, database=None)


def value(text, x=3.0):
    with np.errstate(all="ignore"):
        return float(parse_expression(text).evaluate({"x": x}, {"power": [[0, 0], [4, 1]]}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1", 1 / 3),
        ("2*x^2", 18),
        ("12/x/2", 2),
        ("1 - x - 2", -4),
        ("−x² × 2", -18),
        ("clip(x, 0, 2) + abs(-x) + MAX(x, 5) + min(x, .5e1)", 13),
        ("power(x) + power(10)", 1.75),
        ("sqrt(2) * pi", math.sqrt(2) * math.pi),
        ("x\n + 1", 4),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9^9^9", "not a finite number"),
        ("x + 1/0", "not a finite number"),
        ("(-8)^0.5", "not a finite number"),
        ("1e999", "not a finite number"),
        ("2x", r"character 2 \(write products with \*\)"),
        ("0,5*x", "decimals with a point"),
        ("max(0,5*x, 1)", "takes 2 arguments, not 3"),
        ("x.real", "character 2"),
        ("__import__('os')", "character 12"),
        ("(x", "at the end"),
        ("", "at the end"),
        ("(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), "deeper than"),
        ("-" * 1000 + "x", "deeper than"),
        ("x^" * 900 + "x", "deeper than"),
        ("x" * (MAX_LENGTH + 1), "longer than"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_expression(text)


def test_the_largest_expressions_work():
    assert value("+".join("x" * (MAX_LENGTH // 2))) == 1.5 * MAX_LENGTH
    assert value("abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING) == 3


PIECES = [*"x()+-*/^,. 09e", "**", "1e308", "pi", "power(", *(f"{name}(" for name in FUNCTIONS)]


@quick
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_function_or_an_input_error(text):
    with suppress(InputError), np.errstate(all="ignore"):
        expression = parse_expression(text)
        variables = dict.fromkeys(expression.variables, 0.0)
        float(expression.evaluate(variables, dict.fromkeys(expression.curves, ((0, 0), (1, 1)))))


def combine(parts):
    (left, a), symbol, (right, b) = parts
    return f"({left}){symbol}tanh({right})", {"+": np.add, "-": np.subtract, "*": np.multiply}[
        symbol
    ](a, np.tanh(b))


leaves = st.just(("x", 3.0)) | st.floats(-9, 9).map(lambda number: (repr(number), number))
trees = st.recursive(
    leaves, lambda tree: st.tuples(tree, st.sampled_from("+-*"), tree).map(combine), max_leaves=12
)


@quick
@given(trees)
def test_a_printed_tree_has_the_value_of_the_tree(tree):
    assert value(tree[0]) == pytest.approx(tree[1], rel=1e-12, abs=1e-12)
