"""A trace is reused for new `args` only if a fresh one would be the same."""

import math
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw

X = np.array([0.3, -1.2])
GAIN = 1.0


def unit(t, x, args):
    return 1.0


def drift_of(sde):
    """What the solvers will see."""
    with jax.enable_x64(True):
        return np.asarray(sde._traced.program(jnp.asarray(sde._traced.numbers), 0.5, X)[0])


def made_often(drift, args=1.0):
    for _ in range(3):
        sde = fw.SDE(drift, unit, X, args)
    return sde


@pytest.fixture
def traces(monkeypatch):
    calls, real = [], jax.make_jaxpr
    monkeypatch.setattr(jax, "make_jaxpr", lambda *a: calls.append(a) or real(*a))
    return calls


FORMS = {
    "arithmetic": (lambda t, x, a: -a * x + 2 * a / 3 - (1 - a) ** 2, float, True),
    "jax functions": (lambda t, x, a: jnp.where(x > a, jnp.exp(a), x), float, True),
    "tuple": (lambda t, x, a: a[0] * (a[1] - x), lambda v: (v, np.array([v, 1])), True),
    "dict": (lambda t, x, a: a["k"] * x ** a["n"], lambda v: {"n": 3, "k": np.float64(v)}, True),
    "matrix": (lambda t, x, a: a @ x, lambda v: np.array([[v, 1], [0, v]]), True),
    "branch": (lambda t, x, a: x if a > 0 else -x, float, False),
    "math": (lambda t, x, a: x * math.exp(a), float, False),
    "exponent": (lambda t, x, a: abs(x) ** a, float, False),
    "whole number": (lambda t, x, a: a * x, lambda v: int(2 * v), False),
    "type test": (lambda t, x, a: x * (a if isinstance(a, float) else 2.5), float, False),
}


@pytest.mark.parametrize("name", FORMS)
def test_new_args_give_the_drift_that_they_should(name, traces):
    drift, args_for, reused = FORMS[name]
    for value in (1.5, 2.5, 0.0, -4.5):
        traces.clear()
        sde = fw.SDE(drift, unit, X, args_for(value))
        with jax.enable_x64(True):
            expected = np.asarray(drift(0.5, jnp.asarray(X), args_for(value)))
        assert drift_of(sde) == pytest.approx(expected, rel=1e-14)
    assert bool(traces) != reused


def by_position(t, x, args):
    first, second = args.values()
    return first * x + second * x**3


def with_print(t, x, args):
    jax.debug.print("{}", x)
    return args * x


@pytest.mark.parametrize(
    ("drift", "values"),
    [
        (by_position, [{"k": k, "c": 1.0} for k in (0.5, 1.0, 2.0)]),
        (lambda t, x, a: (a if np.isscalar(a) else 1.0) * x, [0.5, 1.0, 2.0]),
        (lambda t, x, a: jnp.where(a > 0, jnp.divide(1.0, a), 0.0) * x, [1.0, 0.0, 2.0]),
        (with_print, [0.5, 1.0, 2.0]),
    ],
)
def test_a_chance_in_the_second_values_is_not_carried_on(drift, values):
    fresh = fw.SDE(partial(drift), unit, X, values[-1])
    last = [fw.SDE(drift, unit, X, args) for args in values][-1]
    assert drift_of(last).tolist() == drift_of(fresh).tolist()


def test_a_changed_global_is_seen_through_a_helper(monkeypatch):
    def helper(x):
        return GAIN * x

    def drift(t, x, args):
        return args * helper(x)

    before = made_often(drift)
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert drift_of(made_often(drift)) == pytest.approx(3 * X)
    assert drift_of(before) == pytest.approx(X)


@pytest.mark.parametrize("kind", ["list", "dict", "array", "object", "default", "partial"])
def test_a_value_that_is_changed_in_place_is_seen(kind):
    box = SimpleNamespace(gain=1.0)
    gains = {"dict": {0: 1.0}, "array": np.ones(1)}.get(kind, [1.0])
    drift = {
        "object": lambda t, x, args: box.gain * x,
        "default": lambda t, x, args, own=gains: own[0] * x,
        "partial": partial(lambda own, t, x, args: own[0] * x, gains),
    }.get(kind, lambda t, x, args: gains[0] * x)
    made_often(drift)
    gains[0] = box.gain = 3.0
    assert drift_of(fw.SDE(drift, unit, X, 1.0)) == pytest.approx(3 * X)


def test_files_random_numbers_and_counters_are_read_each_time(tmp_path):
    path, count = str(tmp_path / "gain.npy"), [0]

    def counting(t, x, args):
        count[0] += 1
        return count[0] * x

    def from_file(t, x, args):
        return np.load(path) * x

    def random(t, x, args):
        return np.random.default_rng().normal() * x

    np.save(path, 1.0)
    made_often(from_file)
    np.save(path, 3.0)
    assert drift_of(made_often(from_file)) == pytest.approx(3 * X)
    assert drift_of(made_often(counting)) == pytest.approx(3 * X)
    assert drift_of(made_often(random))[0] != drift_of(made_often(random))[0]


def test_a_division_by_zero_is_explained_after_reuse():
    def drift(t, x, args):
        return -x * (1 / args)

    made_often(drift)
    with pytest.raises(fw.InputError, match=r"drift.*ZeroDivisionError"):
        fw.SDE(drift, unit, X, 0.0)


def test_rates_and_their_derivatives_follow_new_args():
    def rate(gamma):
        sde = fw.ou(0, gamma=gamma, volatility=1)
        return fw.current_rate(sde, fw.Lines([[1.0]], [0.6], 0.5), horizon=1).rate[0]

    def exact(gamma):
        return 0.16 * gamma / -jnp.expm1(-2 * gamma)

    for gamma in (0.5, 1.0, 2.0, 3.0):
        assert rate(gamma) == pytest.approx(float(exact(gamma)), rel=1e-6)
    assert float(jax.grad(rate)(1.5) / jax.grad(exact)(1.5)) == pytest.approx(1, rel=1e-4)
