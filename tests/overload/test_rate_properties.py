import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fwsolve as fw
from tests.problems import by_quadrature, cubic, line


def spread(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


models = st.fixed_dictionaries(
    {"gamma": spread(0.01, 200), "stiffening": st.floats(0, 3), "skew": st.floats(-0.7, 0.7)}
)
flows, taus = st.floats(-0.95, 0.95), spread(1e-4, 100)
few = settings(max_examples=20)


@pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")
@few
@given(models, flows, taus)
@example({"gamma": 1.0, "stiffening": 2.2, "skew": -0.16}, 0.3, 56.0)  # stiff only along the path
@example({"gamma": 27.6, "stiffening": 0.6, "skew": 0.02}, 0.0, 13.7)
def test_the_rates_are_ordered(model, flow, tau):
    rates = fw.decay_rates(cubic(**model), line(flow, tau), horizon=1)
    assert rates.current[0] <= rates.lower_bound[0] * (1 + 1e-6)
    assert rates.lower_bound[0] <= rates.temperature[0] * (1 + 1e-6)


@few
@given(models, flows)
def test_current_against_quadrature(model, flow):
    def drift(x):
        return -model["gamma"] * x * (1 + model["stiffening"] * x**2)

    exact = min(
        by_quadrature(drift, lambda x: 1 + model["skew"] * np.tanh(2 * x), 0, side - flow, 1)
        for side in (-1, 1)
    )
    found = fw.current_rate(cubic(**model), line(flow), horizon=1)
    assert found.converged[0]
    assert abs(found.rate[0] - exact) <= found.error[0] + 1e-9 * exact


@few
@given(models, flows, taus, st.sampled_from([1e3, 1e-2, 1e6]), st.sampled_from([3600, 1 / 24]))
def test_units_do_not_matter(model, flow, tau, power, time):
    first = fw.decay_rates(cubic(**model), line(flow, tau), horizon=1)
    scaled = model | {
        "gamma": model["gamma"] / time,
        "sigma": power / np.sqrt(time),
        "width": power,
    }
    second = fw.decay_rates(cubic(**scaled), line(flow, tau * time, [1 / power]), horizon=time)
    for name in ("current", "lower_bound", "taylor", "first_order", "temperature"):
        assert getattr(second, name) == pytest.approx(getattr(first, name), rel=2e-6)


@few
@given(spread(0.1, 20), st.floats(-1.5, 1.5).filter(lambda end: abs(end) > 0.05))
def test_a_change_of_variable_does_not_matter(gamma, end):
    """y = sinh x, for an OU process x. The action has no Itô term."""
    sde = fw.SDE(
        lambda t, y, gamma: -gamma * jnp.arcsinh(y) * jnp.sqrt(1 + y**2),
        lambda t, y, gamma: jnp.sqrt(1 + y**2),
        [0.0],
        gamma,
    )
    exact = gamma * end**2 / -np.expm1(-2 * gamma)
    path = fw.minimize_action(sde, fw.Endpoint([np.sinh(end)]), horizon=1)
    assert path.rate == pytest.approx(exact, rel=1e-6)


@few
@given(models.filter(lambda model: model["gamma"] < 10), flows)
def test_temperature_tends_to_current(model, flow):
    at_zero = fw.decay_rates(cubic(**model), line(flow, 0), horizon=1)
    assert at_zero.temperature == pytest.approx(at_zero.current, rel=1e-6)
    rates = fw.decay_rates(cubic(**model), line(flow, 1e-5), horizon=1, tolerance=1e-9)
    rise = rates.temperature - rates.current
    assert rise == pytest.approx(rates.first_order - rates.current, rel=0.02)


@few
@given(models, flows, taus, st.sampled_from([None, 0.5]))
def test_a_line_alone_is_as_in_a_batch(model, flow, tau, cutoff):
    sde, options = cubic(**model), {"horizon": 1, "cutoff": cutoff}
    alone = fw.temperature_rate(sde, line(flow, tau), **options)
    batch = fw.temperature_rate(sde, fw.Lines([[1], [1]], [flow, 0.9], tau), **options)
    assert alone.status[0] == batch.status[0]
    assert alone.rate[0] == pytest.approx(batch.rate[0], rel=2e-6)
