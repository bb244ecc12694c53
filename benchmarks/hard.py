"""Problems with known answers that defeat a plain solver, each timed with its compilation.

Rates are closed forms, or from collocation with IPOPT from many starts. Probabilities are from the
backward Kolmogorov equation. The tests hold every one of them.
"""

import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import fwsolve as fw
from benchmarks.timing import markdown, process


class Case(NamedTuple):
    solve: Callable[[], Any]
    low: float  # the truth lies between these
    high: float


def about(solve: Callable[[], Any], value: float, tolerance: float = 1e-5) -> Case:
    return Case(solve, value * (1 - tolerance), value * (1 + tolerance))


def additive(drift: Callable[..., Any], noise: ArrayLike, x0: ArrayLike) -> fw.SDE:
    diagonal = noise * np.ones(np.shape(x0))
    return fw.SDE(lambda t, x, args: drift(t, x), lambda t, x, args: diagonal, x0)


def passes(sde: fw.SDE, level: float, horizon: float, f: Any = lambda x: x[0]) -> fw.Path:
    return fw.minimize_action(sde, fw.Threshold(f, level), horizon=horizon)


def arrives(sde: fw.SDE, end: ArrayLike, horizon: float) -> fw.Path:
    return fw.minimize_action(sde, fw.Endpoint(end), horizon=horizon)


def double_well() -> fw.SDE:
    return additive(lambda t, x: x - x**3, 1.0, [-1.0])


def forced_well() -> fw.SDE:
    return additive(lambda t, x: x - x**3 + 0.3 * jnp.sin(t / 2), 1.0, [-1.0])


def langevin(friction: float) -> fw.SDE:
    """Position and velocity in the double well. The barrier is 1/4."""
    return additive(
        lambda t, x: jnp.array([x[1], x[0] - x[0] ** 3 - friction * x[1]]),
        np.array([0, np.sqrt(2 * friction)]),
        [-1.0, 0.0],
    )


def muller_brown(horizon: float) -> fw.Path:
    """From the deepest well to the second deepest (Theor. Chim. Acta 53, 1979)."""
    heights = np.array([-200, -100, -170, 15])
    centres = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])
    xx, xy, yy = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])

    def potential(point: jax.Array) -> jax.Array:
        x, y = point[:, None] - centres
        return heights @ jnp.exp(xx * x**2 + xy * x * y + yy * y**2)

    sde = additive(lambda t, x: -jax.grad(potential)(x), 1.0, [-0.55822363, 1.44172584])
    return arrives(sde, [0.6234994, 0.02803776], horizon)


def maier_stein() -> fw.Path:
    def drift(t: float, state: jax.Array) -> jax.Array:
        x, y = state
        return jnp.array([x - x**3 - 10 * x * y**2, -(1 + x**2) * y])

    return arrives(additive(drift, 1.0, [-1.0, 0.0]), [1.0, 0.0], np.inf)


def allen_cahn(points: int = 32) -> fw.Path:
    def drift(t: float, u: jax.Array) -> jax.Array:
        return 0.03 * points**2 * jnp.diff(jnp.pad(u, 1, "edge"), 2) + u - u**3

    return arrives(additive(drift, np.sqrt(points), -np.ones(points)), np.ones(points), np.inf)


def heat(points: int) -> Case:
    """The middle of a rod with cold ends reaches 1. It is Gaussian, with sines for its modes."""
    spacing, middle = 1 / (points + 1), points // 2
    waves = np.pi * np.arange(1, points + 1) * spacing
    decays = 4 * np.sin(waves / 2) ** 2 / spacing**2
    variance = np.sum(np.sin(waves * (middle + 1)) ** 2 * -np.expm1(-2 * decays) / decays)

    def solve() -> fw.Path:
        rod = additive(
            lambda t, u: jnp.diff(jnp.pad(u, 1), 2) / spacing**2, spacing**-0.5, np.zeros(points)
        )
        return passes(rod, 1.0, 1.0, lambda u: u[middle])

    return about(solve, 1 / (2 * variance))


def above_rated_speed() -> fw.LineRates:
    """The power curve is flat at the start. A steady lull of the third wind costs 3.125."""
    capacity, speed = np.array([20.0, 20, 30]), 13.5

    def drift(t: float, x: jax.Array) -> jax.Array:
        power = capacity * jnp.interp(x[3:], np.array([3.0, 8, 13]), np.array([0, 0.3, 1]))
        return jnp.r_[12 * (power - x[:3]), speed - x[3:]]

    sde = additive(drift, np.repeat([0, 1.2], 3), np.r_[capacity, [speed] * 3])
    line = fw.Lines([[-0.0159, -0.0197, -0.0501, 0, 0, 0]], [0.8034], 0.25)
    return fw.temperature_rate(sde, line, horizon=1)


def distant_gust() -> fw.LineRates:
    """The noise depends on time only away from x0. A path of straight pieces costs 1.05."""

    def diffusion(t: float, x: jax.Array, args: None) -> jax.Array:
        gust = 400 * jnp.exp(-(((t - 0.55) / 0.025) ** 2))
        return 0.3 * (1 + gust * jnp.maximum(x - 0.1, 0) ** 2)

    sde = fw.SDE(lambda t, x, args: -x, diffusion, [0.0])
    return fw.current_rate(sde, fw.Lines([[1.0]], [0.0], 0.0), horizon=1, cutoff=5)


def changed_derivative_rule() -> fw.LineRates:
    """Two drifts that differ only in the constants inside a `custom_jvp`."""

    def solve(gain: np.ndarray) -> fw.LineRates:
        pull = jax.custom_jvp(lambda x: jnp.tanh(gain * x))
        pull.defjvps(lambda dx, value, x: gain * (1 - jnp.tanh(gain * x) ** 2) * dx)
        sde = additive(lambda t, x: -x - pull(x), 1.0, [0.0])
        return fw.temperature_rate(sde, fw.Lines([[1.0]], [0.3], 0.3), horizon=1)

    solve(np.array([0.5]))
    return solve(np.array([3.0]))


def chance(sde: fw.SDE, level: float, **options: Any) -> Any:
    event = fw.Threshold(lambda x: x[0], level)
    return fw.event_probability(sde, event, relative_error=0.03, **options)


def first_passage() -> Case:
    """The mean is sin(2t)/2, and the rate is the least over t of a Gaussian's."""
    ts = np.linspace(0.01, 3, 300_001)
    exact = np.min((1 - np.sin(2 * ts) / 2) ** 2 / -np.expm1(-2 * ts))

    def solve() -> fw.Path:
        sde = additive(lambda t, x: jnp.sin(2 * t) / 2 + jnp.cos(2 * t) - x, 1.0, [0.0])
        return fw.minimize_action(sde, fw.Threshold(lambda x: x[0], 1.0, any_time=True), horizon=3)

    return about(solve, exact)


def _ou(start: float) -> fw.SDE:
    return fw.ou(start, gamma=1, volatility=1)


_TILT = 0.3  # of the washboard
_BARRIER = 2 * np.sqrt(1 - _TILT**2) - _TILT * (np.pi - 2 * np.arcsin(_TILT))

CASES = {
    "wind above rated speed": Case(above_rated_speed, 0.1, 3.125),
    "forced double well": Case(lambda: passes(forced_well(), 0.5, 25), 0.12, 0.124327),
    "forced double well, probability": about(
        lambda: chance(forced_well(), 0.5, horizon=40, epsilon=0.01), 2.158e-6, 0.12
    ),
    "observable flat at the start": about(
        lambda: passes(
            fw.cir(2.0, gamma=1, volatility=1.5), 0.25, 1, lambda x: jnp.clip((x[0] - 3) / 9, 0, 1)
        ),
        1.42649215,
    ),
    "start beside the level": about(
        lambda: passes(_ou(1 - 5e-6), 1.0, 1, lambda x: x[0] ** 2), 5e-6**2 / -np.expm1(-2), 1e-3
    ),
    "gust away from the start": Case(distant_gust, 0.05, 1.06),
    "changed derivative rule": about(changed_derivative_rule, 2.20522631),
    "double well, T = 100": about(lambda: passes(double_well(), 0.5, 100), 0.5),
    "double well, probability": about(
        lambda: chance(double_well(), 0.0, horizon=20, epsilon=0.04, any_time=True), 2.832e-5, 0.12
    ),
    "underdamped well, T = 60": about(lambda: arrives(langevin(1.0), [1.0, 0.0], 60), 0.25),
    "Muller-Brown, T = 1": about(lambda: muller_brown(1), 229.107103),
    "washboard, three barriers": about(
        lambda: passes(
            additive(lambda t, x: _TILT - jnp.sin(x), 1.0, [np.arcsin(_TILT)]), 6 * np.pi, 150
        ),
        6 * _BARRIER,
    ),
    "geometric growth by 1e5": about(
        lambda: passes(fw.SDE(lambda t, x, a: 0.05 * x, lambda t, x, a: 0.2 * x, [100.0]), 1e7, 1),
        (np.log(1e5) - 0.05) ** 2 / 0.08,
    ),
    "CIR to zero": about(lambda: arrives(fw.cir(1.0, gamma=1, volatility=1), [0.0], 30), np.inf),
    "heat, 128 points": heat(128),
    "Muller-Brown, quasipotential": about(lambda: muller_brown(np.inf), 229.107103),
    "Maier-Stein, quasipotential": about(maier_stein, 0.340041),
    "underdamped well, quasipotential": about(
        lambda: arrives(langevin(0.3), [1.0, 0.0], np.inf), 0.25
    ),
    "Allen-Cahn, quasipotential": about(allen_cahn, 0.32528627),
    "first passage": first_passage(),
    "time integral": about(
        lambda: fw.minimize_action(_ou(0), fw.Integral(lambda t, x: x[0], 1.0), horizon=2),
        1 / (4 + 4 * np.expm1(-2) - np.expm1(-4)),
    ),
}
_RODS = (32, 128, 512)


def outcome(case: Case) -> tuple[float, bool]:
    """The rate or probability, and whether it converged."""
    found = case.solve()
    value = found.probability if hasattr(found, "probability") else found.rate
    return float(np.ravel(value)[0]), bool(np.all(found.converged))


def _alone(name: str) -> tuple[float, float, str]:
    """The CPU seconds and GB of a whole process, and what it found."""
    seconds, memory, printed = process([sys.executable, "-m", "benchmarks.hard", name], "")
    value, right = json.loads(printed)
    return seconds, memory, f"{value:.8g}{'' if right else ', **not right**'}"


def fields() -> str:
    runs = [_alone(str(points)) for points in _RODS]
    rows = [
        [points, found, f"{s:.1f}", f"**{s / runs[0][0]:.1f}×**", f"{gb:.2f}"]
        for points, (s, gb, found) in zip(_RODS, runs, strict=True)
    ]
    return markdown(["points", "rate", "CPU s", "ratio", "peak, GB"], rows)


def run() -> str:
    rows = []
    for name in CASES:
        seconds, _, found = _alone(name)
        rows.append([name, found, f"{seconds:.0f}"])
    return "\n\n".join([markdown(["problem", "result", "CPU s"], rows), fields()])


if __name__ == "__main__":
    chosen = heat(int(sys.argv[1])) if sys.argv[1].isdigit() else CASES[sys.argv[1]]
    result, converged = outcome(chosen)
    print(json.dumps([result, bool(converged and chosen.low <= result <= chosen.high)]))
