"""A study's five capacity regions over the net injections at two buses."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.capacity.ends import End
from fwsolve.capacity.intervals import all_ends, taylor_obstacle
from fwsolve.capacity.kinds import KINDS, checked_kind
from fwsolve.capacity.partition import Partition, partition
from fwsolve.capacity.plane import Plane, Region, region_in
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.progress import Progress
from fwsolve.study.controls import control_buses, net_injections
from fwsolve.study.limits import checked_study, free_lines, start_shift
from fwsolve.study.study import Study
from fwsolve.table import Table, Tabular

_NEGLIGIBLE = 1e-30  # the partition does not tell apart lines with exp(−I/ε) below this


@dataclass(frozen=True, eq=False, repr=False)
class Regions(Tabular):
    """`regions["temperature"]`, and likewise for each name, is a `Region`.

    Attributes:
        study: whose regions they are.
        buses: the two whose net injections, in MW, are the axes.
    """

    study: Study
    buses: tuple[int, int]
    _plane: Plane
    _regions: dict[str, Region]
    _tightest: str  # the line with the least room in the temperature region

    def __getitem__(self, region: str) -> Region:
        return self._regions[checked_kind(region)]

    @property
    def point(self) -> Floats:
        """The study's own net injections at `buses`, (2,) MW."""
        return self._plane.point.copy()

    def partition(
        self, kind: str = "temperature", *, progress: Progress | None = None
    ) -> Partition:
        """The deterministic region by which line has the least rate of this kind.

        `kind` is "temperature", "current" or "lower_bound".
        """
        checked_kind(kind, ("temperature", "current", "lower_bound"))
        study, whole = self.study, self["deterministic"]
        if whole.status != "bounded":
            raise InputError(f"The deterministic region is {whole.status}: {whole.reason}.")
        cutoff = max(-study.epsilon * math.log(_NEGLIGIBLE), study.target_rate)
        return partition(whole, self._plane, self.buses, free_lines(study), kind, cutoff, progress)

    def _data(self) -> Table:
        regions = self._regions.values()
        columns = {n: [getattr(r, n) for r in regions] for n in ("status", "area", "area_error")}
        lines = [" ".join(region.lines) for region in regions]
        return Table({"region": KINDS} | columns | {"lines": lines})

    def _shown(self) -> Table:
        regions = self._regions.values()
        return Table(
            {
                "region": KINDS,
                "area (MW²)": [region._size_text for region in regions],
                "error": [f"{r.area_error:.0e}" if r.area_error > 0 else "" for r in regions],
                "lines": [", ".join(region.lines) for region in regions],
            }
        )


def capacity_regions(
    study: Study, *, controls: Sequence[int] | None = None, progress: Progress | None = None
) -> Regions:
    """The net injections at two buses at which every line's rate is at least ε ln(1/p).

    The slack takes up the change, and the uncertain injections stay as they are. The regions are
    those of the intact grid.

    Args:
        study: from `load_study`.
        controls: two bus numbers, in place of the study's own.
        progress: called with the number of regions done, and their total.

    Returns:
        For each region, its polygon in MW, its area in MW² and the lines that bound it.

    >>> import fwsolve as fw
    >>> round(fw.capacity_regions(fw.load_study("ieee14"))["temperature"].area)
    1005
    """
    buses = control_buses(checked_study(study), controls)
    if study.has_outages:
        warnings.warn("The regions leave out the study's outages.", stacklevel=2)
    if study.measure == "probability":
        warnings.warn("The regions are by the exponent, not by the study's measure.", stacklevel=2)
    lines, regions = free_lines(study), {}
    slopes = study.grid.sensitivities(buses)[study.branches] / study.limits[:, None]
    plane = Plane(study.labels, net_injections(study.grid, buses), study.lines.flow, slopes)
    ends_by_kind = all_ends(lines, study.target_rate, progress)
    for kind, ends in ends_by_kind.items():
        if kind == "taylor" and (obstacle := taylor_obstacle(lines)):
            regions[kind] = Region(End.NOT_APPLICABLE.value, np.nan, np.nan, (), obstacle)
        else:
            # Like an ordinary OPF, the deterministic region knows only the injections' means.
            flow = plane.flow - start_shift(study) if kind == "deterministic" else plane.flow
            regions[kind] = region_in(plane._replace(flow=flow), ends)
        if regions[kind].status == "not converged":
            message = f"The {kind} region is not known: {regions[kind].reason}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    lower, upper = ends_by_kind["temperature"].flow.T
    room = np.nan_to_num(np.minimum(upper - plane.flow, plane.flow - lower), nan=-np.inf)
    return Regions(study, buses, plane, regions, study.labels[room.argmin()])
