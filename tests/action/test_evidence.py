"""What a result may claim, and how a search can be watched and stopped."""

import _thread
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from benchmarks import hard
from benchmarks.hard import forced_well
from fwsolve import compiled
from fwsolve.action.search import exploration, starts
from tests.problems import LINES, cubic, line

RATE = LINES["cubic"]["temperature"]


def heat(sde=None, lines=None, **options):
    case = LINES["cubic"]
    lines = lines or line(case["flow"], case["tau"], case["sensitivity"])
    return fw.temperature_rate(sde or cubic(), lines, horizon=case["horizon"], **options)


def test_a_result_names_its_route_and_counts_its_work():
    lines = fw.Lines([[1.0], [1.0], [0.0], [1e-3]], [0.5, 1.5, 0.5, 0.5], 0.3)
    found = heat(lines=lines, cutoff=50)
    assert found.status.tolist() == ["converged", "certain", "unreachable", "above"]
    assert found.route.tolist() == ["batched", "noise-free", "bound", "bound"]
    assert found.starts[0] >= 1 and found.iterations[0] > found.starts[0]
    assert not found.starts[1:].any() and not found.local.any()


def test_a_bound_from_a_solve_is_labelled_local():
    found = heat(cutoff=0.9 * RATE)
    assert found.status[0] == "above" and found.local[0]
    assert "(local)" in repr(found) and "(local)" in repr(found.paths[0])
    assert "no proof" in found.paths[0].reason


def test_a_search_that_finds_nothing_is_no_bound():
    """The event is a window so far off and so narrow that no start comes upon it."""
    event = fw.Threshold(lambda x: jnp.maximum(1 - 1e9 * (x[0] - 3.21) ** 2, 0), 0.5)
    with pytest.warns(fw.ConvergenceWarning):
        found = fw.minimize_action(cubic(), event, horizon=1)
    end = fw.minimize_action(cubic(), fw.Endpoint([3.21 - np.sqrt(5e-10)]), horizon=1)
    assert not found.converged
    assert found.status == "failed" or found.rate <= end.rate


def test_at_the_time_limit_nothing_is_shown_as_converged():
    heat()
    with pytest.warns(fw.ConvergenceWarning, match="time limit"):
        found = heat(time_limit=1e-9)
    assert found.status[0] in ("failed", "inaccurate")
    with pytest.warns(fw.ConvergenceWarning, match="time limit"):
        path = fw.minimize_action(cubic(), fw.Endpoint([1.0]), horizon=1, time_limit=1e-9)
    assert not path.converged
    assert heat(time_limit=1e3).rate == pytest.approx([RATE], rel=1e-6)
    with pytest.raises(fw.InputError, match="time_limit"):
        heat(time_limit=-1)


def test_ctrl_c_stops_a_search_and_spoils_nothing(monkeypatch):
    many = fw.Lines(np.ones((200, 1)), np.linspace(0.3, 0.8, 200), 0.3)
    whole, launched, launch = heat(lines=many).rate, [], compiled._run

    def interrupted(*arguments):
        launched.append(arguments)
        if len(launched) == 3:
            _thread.interrupt_main()
        return launch(*arguments)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(compiled, "_run", interrupted)
            heat(lines=many)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(launched) < 20  # the first stage alone has 25
    assert heat(lines=many).rate.tolist() == whole.tolist()


def test_a_drift_that_cannot_be_one_kernel_gives_the_same_rate():
    plain = cubic()

    def drift(t, x, args):
        return jnp.sort(jnp.linalg.solve(jnp.eye(1), plain.drift(t, x, args)))

    other = fw.SDE(drift, plain.diffusion, plain.x0, plain.args)
    assert heat(other).rate == pytest.approx([RATE], rel=1e-6)


def test_farms_that_each_help_too_little_are_tried_together():
    """All three winds must fall from above their rated speed to nearly nothing."""
    study = fw.load_study(Path(hard.__file__).parent / "studies" / "above-rated.toml")
    found = fw.current_rate(study.sde, fw.Lines(study.lines.sensitivity, [-0.7], 0), horizon=1)
    replayed = fw.replay(found.paths[0])
    move = (replayed.xs[-1] - study.sde.x0) @ study.lines.sensitivity[0]
    assert found.converged.all() and move == pytest.approx(1.7, rel=1e-3)


def test_progress_rises_to_its_total():
    calls = []
    fw.minimize_action(cubic(), fw.Endpoint([1.0]), horizon=1, progress=lambda *c: calls.append(c))
    done = [one for one, _ in calls]
    assert done == sorted(done) and done[0] == 0 and calls[-1][0] == calls[-1][1]


def test_sampling_exposes_a_route_that_the_starts_missed(monkeypatch):
    """Without its probes, the search finds only the late push, which costs nine times too much."""
    monkeypatch.setattr(exploration, "_probe", lambda *arguments: None)
    monkeypatch.setattr(starts, "_MOST_MOMENTS", 0)
    sde, event = forced_well(), fw.Threshold(lambda x: x[0], 0.5)
    assert fw.minimize_action(sde, event, horizon=25).rate > 1
    found = fw.event_probability(sde, event, horizon=25, epsilon=0.05, relative_error=0.05)
    direct = fw.event_probability(
        sde, event, horizon=25, epsilon=0.05, relative_error=0.05, method="direct"
    )
    assert found.rate < 0.13
    assert found.probability == pytest.approx(direct.probability, rel=0.25)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.disable_jit(True),
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.set_mesh(jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Explicit,))),
    ],
    ids=["debug_nans", "disable_jit", "transfer_guard", "set_mesh"],
)
def test_the_callers_jax_settings_change_nothing(setting):
    with setting():
        assert heat().rate == pytest.approx([RATE], rel=1e-6)
        end = fw.minimize_action(cubic(), fw.Endpoint([1.0]), horizon=1)
        assert end.converged and np.isfinite(end.noise).all()


def test_a_while_loop_in_a_drift_gets_advice():
    def drift(t, x, args):
        return -jax.lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, x)

    with pytest.raises(fw.InputError, match="fixed number of steps"):
        heat(fw.SDE(drift, lambda t, x, args: 1.0, [0.0]))


def test_a_derivative_that_is_not_known_is_nan_in_every_component():
    def rate(numbers):
        return heat(cubic(numbers[0], numbers[1]), line(numbers[2]), cutoff=1e-3).rate[0]

    assert np.isnan(jax.grad(rate)(jnp.array([1.0, 2.0, 0.5]))).all()
