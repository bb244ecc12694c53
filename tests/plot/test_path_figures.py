"""What the figures of any path draw, read back from their axes."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import fwsolve as fw
from fwsolve.status import Status


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def path():
    """Seven coordinates. The first two turn about the origin, and the others decay."""

    def drift(t, x, args):
        return {"$a$": jnp.array([-x["$a$"][1], x["$a$"][0]]), "b": -x["b"]}

    sde = fw.SDE(drift, lambda t, x, args: 1.0, {"$a$": np.zeros(2), "b": np.zeros(5)})
    end = {"$a$": np.array([1.0, 0.0]), "b": np.linspace(-1, 1, 5)}
    return fw.minimize_action(sde, fw.Endpoint(end), horizon=2)


def test_few_coordinates_are_curves(path, ax):
    fw.plot.path_against_time(path, coordinates=[0, "x['b'][4]"], ax=ax)
    first, last = ax.lines
    assert (first.get_label(), last.get_label()) == (r"x['\$a\$'][0]", "x['b'][4]")
    assert last.get_ydata() == pytest.approx(np.sinh(last.get_xdata()) / np.sinh(2), abs=1e-4)


def test_many_coordinates_are_a_picture(path, ax):
    fw.plot.path_against_time(path, ax=ax)
    (picture,) = ax.collections
    assert picture.get_array().shape == (7, len(path.ts))
    assert picture.get_array()[:, -1].tolist() == pytest.approx([1, 0, -1, -0.5, 0, 0.5, 1])
    assert ax.get_xlim() == pytest.approx((0, 2))


def test_streamlines_follow_the_drift(path, ax):
    fw.plot.path_in_plane(path, ax=ax)
    assert ax.lines[0].get_xydata() == pytest.approx(path.xs["$a$"])
    streamlines = ax.collections[0].get_segments()
    assert len(streamlines) > 5
    for line in streamlines:
        assert np.ptp(np.hypot(*line.T)) < 0.02  # circles


def test_a_flat_path_still_gets_a_plane(path, ax):
    fw.plot.path_in_plane([path, path], coordinates=(-1, 4), ax=ax)
    assert np.ptp(ax.get_ylim()) > 0.5
    assert len(ax.get_legend().texts) == 2


@pytest.mark.parametrize("draw", ["path_against_time", "path_in_plane"])
def test_a_path_that_did_not_converge_looks_it(path, ax, draw):
    getattr(fw.plot, draw)(replace(path, status=Status.INACCURATE), coordinates=(0, 1), ax=ax)
    assert "not converged" in ax.get_title() and ax.lines[0].get_linestyle() == ":"


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [((0, 7), "no coordinate 7"), ((0, "y"), "no coordinate 'y'"), ((1, -6), "two different")],
)
def test_wrong_coordinates(path, ax, coordinates, message):
    with pytest.raises(fw.InputError, match=message):
        fw.plot.path_in_plane(path, coordinates=coordinates, ax=ax)
