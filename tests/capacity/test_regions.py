import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

import fwsolve as fw
from fwsolve.capacity.kinds import KINDS
from fwsolve.capacity.polygon import HalfPlanes, intersect


def moved(regions, point):
    study = regions.study
    return study.at(study.grid.with_injections(regions.buses, point - regions.point))


def ou_rates(study):
    return fw.ou_rates(study.lines, gamma=1, volatility=np.sqrt(10), horizon=1)


def only_lines(*limits):
    """Top-level keys and tables that monitor just these (from, to, MW). case14 has no ratings."""
    tables = (f"[[line]]\nfrom_bus = {a}\nto_bus = {b}\nlimit = {mw}\n" for a, b, mw in limits)
    return {"limits": None, "more": "".join(tables)}


@pytest.mark.parametrize("seed", range(5))
def test_polygons_match_qhull(seed):
    rng = np.random.default_rng(seed)
    planes = HalfPlanes(rng.normal(size=(60, 2)) * [1, 1e-2], rng.uniform(0.5, 2, 60))
    corners = HalfspaceIntersection(np.c_[planes.normals, -planes.bounds], np.zeros(2))
    polygon = intersect(planes, np.array([40.0, -7.0]))
    assert polygon.area == pytest.approx(ConvexHull(corners.intersections).volume, rel=1e-11)
    assert set(polygon.owners) == set(corners.dual_vertices)


def test_membership_and_partition_follow_the_rates():
    regions = fw.capacity_regions(study := fw.load_study("ieee14"))
    assert regions.point.tolist() == [-11.2, -29.5]  # the loads of the two buses
    corners, rng = regions["deterministic"].corners, np.random.default_rng(0)
    points = rng.dirichlet(np.full(len(corners), 0.4), 40) @ corners
    rates = [ou_rates(moved(regions, point)) for point in points]
    for kind in KINDS[1:]:
        safe = [getattr(rate, kind).min() >= study.target_rate for rate in rates]
        assert regions[kind].contains(points).tolist() == safe
        assert regions[kind].contains(regions[kind].corners).all()
    assert 0 < regions["temperature"].contains(points).sum() < len(points)

    parts = regions.partition()
    assert parts.lines[0] == "12-13" and parts.share.sum() == pytest.approx(1)
    for point, rate in zip(points, rates, strict=True):
        column, row = np.abs(parts._axes - point[:, None]).argmin(1)
        near = parts._raster[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        assert study.labels[rate.temperature.argmin()] in [parts.lines[i] for i in near[near >= 0]]


def test_partition_shares_match_exact_polygons():
    """For OU current, √rate is straight on each side, so each part is a polygon."""
    regions = fw.capacity_regions(study := fw.load_study("ieee14"))
    plane, parts = regions._plane, regions.partition("current")
    scale = np.tile(np.sqrt(ou_rates(study).current) / (1 - np.abs(plane.flow)), 2)
    slopes = -np.vstack([plane.slopes, -plane.slopes]) * scale[:, None]
    heights = (1 - np.r_[plane.flow, -plane.flow]) * scale
    areas = np.zeros(len(scale))
    for i in range(len(scale)):
        normals, bounds = (
            np.vstack([slopes[i] - slopes, -slopes]),
            np.r_[heights - heights[i], heights],
        )
        areas[i] = intersect(HalfPlanes(normals, bounds), np.zeros(2)).area
    shares = dict(zip(study.labels, areas.reshape(2, -1).sum(0) / 1625.507, strict=True))
    assert np.all(np.abs(parts.share - [shares[line] for line in parts.lines]) <= parts.error)


def test_corners_of_bounded_wind_give_back_the_target():
    regions = fw.capacity_regions(study := fw.load_study("ieee14-wind"))
    for corner in regions["temperature"].corners:
        there = moved(regions, corner)
        rates = np.sort(fw.temperature_rate(there.sde, there.lines, horizon=1).rate)
        assert rates[:2] == pytest.approx(study.target_rate, rel=1e-5)


def test_an_empty_interval_empties_the_region(study14):
    region = fw.capacity_regions(study14(probability=1e-40))["current"]
    assert (region.status, region.area, region.lines) == ("empty", 0, ("12-13",))
    assert not region.contains([0, 0])


def test_lines_that_conflict_are_named(study14):
    # Bus 14 draws 14.9 MW through just these two lines, whatever is injected elsewhere.
    regions = fw.capacity_regions(study14(**only_lines((9, 14, 7), (13, 14, 7), (1, 2, 300))))
    assert regions["deterministic"].status == "empty"
    assert regions["deterministic"].lines == ("9-14", "13-14")
    with pytest.raises(fw.InputError, match="9-14, 13-14"):
        regions.partition()


def test_one_line_leaves_an_unbounded_strip(study14):
    regions = fw.capacity_regions(study14(**only_lines((1, 2, 200))))
    region, ((a, b),) = regions["temperature"], regions._plane.slopes
    assert (region.status, region.area, region.lines) == ("unbounded", np.inf, ("1-2",))
    assert region.contains(regions.point + 1e6 * np.array([b, -a]))
    assert not region.contains([1000, 1000])


def test_an_opf_vertex_is_a_point_and_not_empty():
    regions = fw.capacity_regions(fw.load_study("ieee118"), controls=(6, 9))
    region = regions["deterministic"]
    assert (region.status, region.area) == ("flat", 0)
    assert region.corners == pytest.approx(regions.point[None], abs=1e-3)
    assert region.contains(regions.point)


def test_taylor_is_no_number_with_a_measured_temperature(study14):
    more = "[[line]]\nfrom_bus = 12\nto_bus = 13\ninitial_temperature = 0.1\n"
    regions = fw.capacity_regions(study14(more=more))
    assert regions["taylor"].status == "not applicable" and np.isnan(regions["taylor"].area)
    assert regions["temperature"].area > 1005.26 * 1.01
    with pytest.raises(fw.InputError, match="measured temperature"):
        regions["taylor"].contains([0, 0])


@pytest.mark.parametrize(("line", "status"), [("12-13", "not converged"), ("2-3", "bounded")])
def test_an_inaccurate_end_matters_only_if_it_binds(failing_solver, line, status):
    study = fw.load_study("ieee14-wind")
    row = study.labels.index(line)
    end = fw.safe_limits(study)["current"].upper[row] / study.limits[row]
    own = study.lines.sensitivity[row]

    def beside_that_end(c, flow):
        """A line in proportion to this one may be solved in its place."""
        ratio = c @ own / (own @ own)
        in_proportion = np.isclose(c, np.outer(ratio, own), rtol=1e-9, atol=0).all(1)
        move = 1 - np.sign(ratio) * flow
        return in_proportion & (np.abs(move - np.abs(ratio) * (1 - end)) < 0.004 * np.abs(ratio))

    failing_solver(beside_that_end)
    with pytest.warns(fw.ConvergenceWarning):
        assert fw.safe_limits(study)["current"].status[row, 1] == "inaccurate"
        region = fw.capacity_regions(study)["current"]
    assert region.status == status
    assert np.isnan(region.area) == (status != "bounded")


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (None, "names no two buses"),
        ((6, 6), "different"),
        ((1, 9), "slack"),
        ((6, 99), "no bus 99"),
    ],
)
def test_bad_controls(study14, controls, message):
    with pytest.raises(fw.InputError, match=message):
        fw.capacity_regions(study14(controls=None), controls=controls)


def test_there_is_no_partition_from_rates_that_failed(failing_solver):
    regions = fw.capacity_regions(study := fw.load_study("ieee14-wind"))
    own = study.lines.sensitivity[study.labels.index("12-13")]
    failing_solver(lambda c, flow: (c == own).all(1) & (flow > 0.5))
    with pytest.raises(fw.SolveError, match="line 12-13"):
        regions.partition("current")


def test_one_measured_temperature_leaves_the_other_lines_free(study14):
    study = study14(more="[[line]]\nfrom_bus = 12\nto_bus = 13\ninitial_temperature = 0.1\n")
    options = {"horizon": study.horizon, "rate": study.target_rate}
    found, plain = (fw.safe_flows(s.sde, s.lines, **options).upper for s in (study, study14()))
    assert [study.labels[row] for row in np.flatnonzero(abs(found - plain) > 1e-9)] == ["12-13"]
