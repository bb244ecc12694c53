"""Brief pulses and jumps in time, on an OU farm whose rates have a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw


def pulsed(start, end, height):
    def drift(t, x, p):
        return -x + jnp.where((t > p[0]) & (t < p[1]), p[2], 0.0)

    return fw.SDE(drift, lambda t, x, p: 1.0, [0.0], np.array([start, end, height]))


def exact(start, end, height, flows):
    ts = np.union1d(np.linspace(1e-4, 1, 200_001), [min(end, 1)])
    mean = height * (np.exp(np.clip(ts, start, end) - ts) - np.exp(start - ts))
    return ((1 - np.asarray(flows)[:, None] - mean) ** 2 / -np.expm1(-2 * ts)).min(1)


@pytest.mark.parametrize("cutoff", [None, 0.7])
@pytest.mark.parametrize(
    ("pulse", "flow"),
    [
        ((0.61, 0.63, 20), 0.3),
        ((0.5, 0.6, 2), 0.3),
        ((0.7, 0.705, 80), 0.3),
        ((0.7, 0.705, 80), -0.05),
        ((0.33, 0.335, 80), 0.3),
    ],
)
def test_a_pulse_is_not_missed(pulse, flow, cutoff):
    found = fw.current_rate(
        pulsed(*pulse), fw.Lines([[1.0]], [flow], 0.5), horizon=1, cutoff=cutoff
    )
    assert found.converged.all()
    assert found.rate == pytest.approx(exact(*pulse, [flow]), rel=2e-6)


@pytest.mark.parametrize("start", [0.5003, 0.0003])
def test_a_jump_just_after_a_round_time_is_where_it_is(start):
    flows = np.linspace(0.3, 0.35, 50)
    found = fw.current_rate(pulsed(start, 2, 1), fw.Lines(np.ones((50, 1)), flows, 0.5), horizon=1)
    assert found.converged.all()
    assert found.rate == pytest.approx(exact(start, 2, 1, flows), rel=2e-6)


@pytest.mark.parametrize("width", [0.002, 0.02])
def test_a_brief_ramp_up_and_down_is_not_missed(width):
    knots, heights = 0.7 + width * np.array([-1, 0, 1]), np.array([0, 0.4 / width, 0])
    sde = fw.SDE(
        lambda t, x, p: jnp.interp(t, *p) - x, lambda t, x, p: 1.0, [0.0], (knots, heights)
    )
    found = fw.current_rate(sde, fw.Lines([[1.0]], [0.3], 0.5), horizon=1, cutoff=0.3)
    ts = np.linspace(0, 1, 400_001)
    pushes = np.exp(ts) * np.interp(ts, knots, heights)
    mean = np.exp(-ts) * (np.cumsum(pushes) - pushes / 2) * ts[1]
    assert found.converged.all()
    assert found.rate[0] == pytest.approx(
        ((0.7 - mean[1:]) ** 2 / -np.expm1(-2 * ts[1:])).min(), rel=1e-5
    )
