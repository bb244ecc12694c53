"""A study: a grid at an operating point, its uncertain injections and its monitored lines."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.arrays import Floats, Ints, positive
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.conductors import ThermalRating
from fwsolve.grid.grid import network_of
from fwsolve.reading.origin import Origin
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.balancing import balancing_note, balancing_shares, sensitivities
from fwsolve.study.model.branches import BranchIndex, BranchSettings, branch_settings, left_out
from fwsolve.study.model.farms import Farm, build_farms, noise_follows_dispatch, state_order
from fwsolve.study.model.operating_point import (
    Inputs,
    deterministic_point,
    have_same_dispatch,
    settings_for_opf,
)
from fwsolve.study.model.outages import Outages, find_outages
from fwsolve.study.model.sites import Site, blamed_on, find_sites, started_generators
from fwsolve.study.values import Axis, changed
from fwsolve.table import first_few

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines
    from fwsolve.sde.equation import SDE
    from fwsolve.study.model.pair_builder import PairBuilder
    from fwsolve.study.model.pairs import Pairs

_FEW_PAIRS = 5000
_LEFT_OUT_NOTES = {
    "unlimited": "as unlimited (a rating or limit of 0)",
    "no base flow": "for having no base flow to set a limit from",
    "out of service": "as out of service",
}


@dataclass(frozen=True, eq=False)
class Source:
    """What stays the same through `Study.at` and `Study.with_values`."""

    name: str
    case: Grid  # as it was read
    case_digest: bytes
    axes: Mapping[str, Axis]
    # The OPF of a region runs on a study, and a study may start from it. So it is handed in.
    operating_point: Callable[["Study", str], Grid]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A checked study, in MW and hours. Make one with `load_study`.

    `sde`, `lines` and `horizon` are what the rates and probabilities take. JAX is imported only
    for `sde`, `lines` and `pairs`.

    Attributes:
        grid: the grid at the study's operating point.

    >>> import fwsolve as fw
    >>> study = fw.load_study("ieee14")
    >>> study.buses, len(study.labels), round(study.target_rate, 3)
    ((2, 13), 19, 4.03)
    """

    grid: Grid
    _source: Source
    _settings: Settings
    _sites: tuple[Site, ...]
    _all_branches: BranchSettings
    _moved: bool = False  # by `at`, so that the settings no longer determine the grid

    def __post_init__(self) -> None:
        # So that a mistake shows now, and not on first use.
        _ = self._farms, self._outages, self.shares
        with blamed_on(self._settings.options, "case"):
            network_of(self.grid).require_determined(self.branches)
        if not len(self.branches):
            raise self._settings.options.error(
                f"no branch of {self.grid.name} in service has a limit (a rating of 0 means "
                'unlimited). Add [limits] with basis = "base_flow" and a factor such as 1.5, or '
                "give limits in MW under [[line]].",
                "limits",
            )

    def __repr__(self) -> str:
        return f"<Study {self.name}: {len(self._sites)} injections, {len(self.branches)} lines>"

    def __reduce__(self) -> tuple[object, ...]:
        return Study, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def name(self) -> str:
        """As the study gives it, or else that of its file."""
        return self._source.name

    @property
    def horizon(self) -> float:
        """T, in hours: the window in which an overload counts."""
        return self._settings.options.horizon

    @property
    def epsilon(self) -> float:
        """ε in dX = b dt + √ε σ dW."""
        return self._settings.options.epsilon

    @property
    def probability(self) -> float:
        """p: the largest acceptable probability of overload."""
        return self._settings.options.probability

    @property
    def measure(self) -> str:
        """What p is held against: each line's "exponent" exp(−I/ε), or the "probability" of any."""
        return self._settings.options.measure or "exponent"

    @property
    def target_rate(self) -> float:
        """ε ln(1/p): by the exponent, a line is safe if its rate is at least this."""
        return -self.epsilon * math.log(self.probability)

    @property
    def controls(self) -> tuple[int, int] | None:
        """The two buses over whose injections capacity regions are drawn."""
        return self._settings.options.controls

    @property
    def sweep(self) -> dict[str, Axis]:
        """The values listed under [sweep], by their key for `with_values`, in file order."""
        return dict(self._source.axes)

    @property
    def branches(self) -> Ints:
        """The indices in `grid` of the monitored lines."""
        return np.flatnonzero(self.grid.in_service & np.isfinite(self._all_branches.limits))

    @property
    def limits(self) -> Floats:
        """MW, for each monitored line."""
        return self._all_branches.limits[self.branches]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """For each monitored line: "12-13", or "42-49#2" for the second of parallel branches."""
        return tuple(map(BranchIndex(self.grid).label, self.branches.tolist()))

    @property
    def left_out(self) -> dict[str, Ints]:
        """The indices of all other branches: "out of service", "no base flow" or "unlimited"."""
        return left_out(self._all_branches, self.grid)

    @property
    def outages(self) -> Ints:
        """The indices in `grid` of the branches whose single outage is assessed."""
        return self._outages.assessed

    @property
    def splitting_outages(self) -> Ints:
        """The indices of those that were asked for too, but whose outage splits the grid."""
        return self._outages.splitting

    @property
    def has_outages(self) -> bool:
        """Whether the study asks for single outages, even if each of them splits the grid."""
        return self._settings.options.outages is not None

    @cached_property
    def shares(self) -> Floats | None:
        """Each generator's share of the injections' deviations, or None if the slack takes all."""
        return balancing_shares(self._settings.options, self._sites, self.grid)

    @property
    def thermal_ratings(self) -> dict[str, ThermalRating]:
        """For each monitored line that has a conductor, by its label: its ampacity and its °C."""
        ratings = self._all_branches.ratings
        named = zip(self.labels, self.branches.tolist(), strict=True)
        return {label: ratings[branch] for label, branch in named if branch in ratings}

    @property
    def state_names(self) -> tuple[str, ...]:
        """For each coordinate of `sde`: the injections (MW) in order, then hidden states."""
        names = self._settings.names.shown
        states = state_order(self._farms)
        return tuple(names[i] if state == "x" else f"{names[i]}: {state}" for i, state in states)

    @property
    def buses(self) -> tuple[int, ...]:
        """The bus of each injection."""
        return tuple(site.bus for site in self._sites)

    @property
    def noise_depends_on_dispatch(self) -> bool:
        """If False, `at` changes only the lines' flows, and shifts the means of OU injections."""
        if self._settings.options.balancing == "headroom":
            return True
        return any(map(noise_follows_dispatch, self._settings.injections, self._sites))

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that the reader of any result should see."""
        total = len(self.grid.flows)
        counts = tuple(
            f"Left out {_LEFT_OUT_NOTES[reason]}: {len(indices):,} of {total:,} branches."
            for reason, indices in self.left_out.items()
        )
        notes = self._source.case.notes + counts + self._all_branches.notes + self._outages.notes
        if self.shares is not None:
            notes += (balancing_note(self._settings.options, self.shares),)
        if started := started_generators(self._sites, self._source.case):
            rows = first_few([str(index + 1) for index in started])
            notes += (f"Generators put in service as farms, by their rows in the case: {rows}.",)
        notes += self._settings.notes
        has_own_tau = any(ln.tau is not None or ln.conductor for ln in self._settings.lines)
        if "tau" in self._source.axes and has_own_tau:
            notes += ("The sweep over tau leaves alone the lines that have their own.",)
        return notes

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that affects results, and not of comments, names of files or encodings."""
        source = self._source
        parts = [self._settings.digest(), source.case_digest, repr(source.axes).encode()]
        if self._moved:
            parts += [self.grid.flows.tobytes(), self.grid.generators.output.tobytes()]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    @cached_property
    def sde(self) -> "SDE":
        """The injections in MW, then their hidden states, as named by `state_names`."""
        from fwsolve.study.model.dynamics import build_sde

        return build_sde(self._settings, self._farms)

    @cached_property
    def lines(self) -> "Lines":
        """The monitored lines, with their flows at the start of `sde`."""
        from fwsolve.study.model.lines import build_lines

        states = len(state_order(self._farms))
        return build_lines(*self._start(), self._all_branches, self.branches, self.labels, states)

    def pairs(self, cutoff: float = math.inf, *, kind: str = "temperature") -> "Pairs":
        """The monitored lines, followed by each of them after each of the study's `outages`.

        Args:
            cutoff: if finite, the pairs whose rate is shown to be at least this are left out, and
                so are those whose outage changes nothing on their line.
            kind: the rate that is meant, "temperature" or "current".

        Returns:
            The pairs. Their `lines` go wherever `Study.lines` can.

        >>> import fwsolve as fw
        >>> pairs = fw.load_study("ieee14").with_values({"outages": ["6-13"]}).pairs()
        >>> len(pairs), pairs.labels[-1]
        (37, '13-14|6-13')
        """
        from fwsolve.study.model.screening import Screen

        if kind not in ("temperature", "current"):
            raise InputError(f'kind must be "temperature" or "current", but is {kind!r:.60}.')
        builder = self._pair_builder()
        if not self.has_outages:
            return builder.intact()
        if cutoff == math.inf:
            return builder.every(self.outages)
        screen = Screen(self.sde, self.horizon, positive("cutoff", cutoff))
        return builder.unsettled(self.outages, screen, with_inertia=kind == "temperature")

    def at(self, grid: Grid) -> "Study":
        """The same study, with the same MW limits, at another operating point made from `grid`.

        Injections that follow a generator take its new output as their mean.

        >>> import fwsolve as fw
        >>> study = fw.load_study("ieee14-wind")
        >>> study.at(study.grid.with_dispatch([0, 60, 0, 0, 0])).sde.x0.tolist()
        [60.0, 10.0]
        """
        same = isinstance(grid, Grid) and all(
            np.array_equal(mine, theirs)
            for mine, theirs in zip(_layout(self.grid), _layout(grid), strict=True)
        )
        if not same:
            raise InputError(f"at needs a grid made from {self.grid!r}, but got {grid!r:.80}.")
        return replace(self, grid=grid, _moved=True)

    def with_values(self, values: Mapping[str, object]) -> "Study":
        """The study as if its file gave these values.

        The keys are those of [sweep], `outages` and `measure`. The operating point is kept unless
        it depends on a changed value, or another outage is asked for.
        An outage that splits the grid raises `GridSplit`.

        >>> import fwsolve as fw
        >>> fw.load_study("ieee14").with_values({"horizon": "15 min", "injection.gamma": 2}).horizon
        0.25
        """
        if not isinstance(values, Mapping):
            raise InputError(f"with_values needs a dict of keys and values, not {values!r:.80}.")
        return self._changed(values, "with_values")

    def _changed(self, values: Mapping[str, object], source: str) -> "Study":
        """`with_values`, with mistakes laid at `source`."""
        settings = changed(self._settings, values, Origin(source))
        return build_study(self._source, settings, previous=self)

    @cached_property
    def _farms(self) -> tuple[Farm, ...]:
        return build_farms(self._settings, self._sites, self.grid)

    @cached_property
    def _outages(self) -> Outages:
        return find_outages(self._settings.options, self.grid)

    @property
    def _pair_count(self) -> int:
        return len(self.branches) * len(self.outages)

    @property
    def _has_few_pairs(self) -> bool:
        """Whether results list every pair of line and outage, with no screening."""
        return self._pair_count <= _FEW_PAIRS

    def _start(self) -> tuple[Floats, Floats]:
        """Every branch's flow in MW at the start of `sde`, and its sensitivities."""
        sensitivity = sensitivities(self._settings.options, self._sites, self.grid, self.shares)
        offsets = np.array([farm.starts["x"] - farm.values["mean"] for farm in self._farms])
        return self.grid.flows + sensitivity @ offsets, sensitivity

    def _pair_builder(self) -> "PairBuilder":
        from fwsolve.study.model.lines import with_hidden_states
        from fwsolve.study.model.pair_builder import PairBuilder

        def start() -> tuple[Floats, Floats]:
            # Nothing follows from the loss of a tie in a loop of ties, whose flow is NaN.
            flows, sensitivity = map(np.nan_to_num, self._start())
            return flows, with_hidden_states(sensitivity, len(state_order(self._farms)))

        return PairBuilder(self.grid, self._all_branches, self.branches, self.lines, start)


def _layout(grid: Grid) -> tuple[Ints, ...]:
    return grid.from_bus, grid.to_bus, grid.generators.bus


def build_study(source: Source, settings: Settings, previous: Study | None = None) -> Study:
    """Find the operating point: the load level, the injections' means, the OPF, then the outage."""
    options = settings.options
    sites, branches = find_sites(settings, source.case), branch_settings(settings, source.case)
    inputs = Inputs(settings, sites, branches)
    if previous is not None and have_same_dispatch(
        Inputs(previous._settings, previous._sites, previous._all_branches), inputs
    ):
        grid, moved = previous.grid, previous._moved
        if options.outage == previous._settings.options.outage:
            return Study(grid, source, settings, sites, branches, moved)
    else:
        grid, moved = deterministic_point(source.case, inputs), False
        if options.dispatch and options.dispatch.region != "deterministic":
            start = Study(grid, source, settings_for_opf(settings), sites, branches, True)
            with blamed_on(options, "dispatch"):
                grid = source.operating_point(start, options.dispatch.region)
    if options.outage is not None:
        with blamed_on(options, "outage"):
            grid = grid.without_branch(BranchIndex(grid).one(options.outage))
    return Study(grid, source, settings, sites, branches, moved)
