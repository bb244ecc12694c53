"""A study: a grid at an operating point, its uncertain injections and its monitored lines."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.reading.origin import Origin
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.branches import BranchIndex, BranchSettings, branch_settings, left_out
from fwsolve.study.model.farms import Farm, build_farms, noise_follows_dispatch, state_order
from fwsolve.study.model.sites import Site, blamed_on, find_sites, with_means
from fwsolve.study.values import Axis, changed

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines
    from fwsolve.sde.equation import SDE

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

    JAX is imported only for `sde` and `lines`.
    """

    grid: Grid
    _source: Source
    _settings: Settings
    _sites: tuple[Site, ...]
    _all_branches: BranchSettings
    _moved: bool = False  # by `at`, so that the settings no longer determine the grid

    def __post_init__(self) -> None:
        _ = self._farms  # so that a mistake shows now, and not on first use
        if not len(self.branches):
            raise self._settings.options.error(
                f"no branch of {self.grid.name} in service has a limit (a rating of 0 means "
                'unlimited). Add [limits] with basis = "base_flow" and a factor such as 1.5, or '
                "give limits in MW under [[line]].",
                "limits",
            )

    def __repr__(self) -> str:
        return f"<Study {self.name}: {len(self._sites)} injections, {len(self.branches)} lines>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def name(self) -> str:
        return self._source.name

    @property
    def horizon(self) -> float:
        return self._settings.options.horizon

    @property
    def epsilon(self) -> float:
        return self._settings.options.epsilon

    @property
    def probability(self) -> float:
        return self._settings.options.probability

    @property
    def target_rate(self) -> float:
        """ε ln(1/p): a line is safe if its rate is at least this."""
        return -self.epsilon * math.log(self.probability)

    @property
    def controls(self) -> tuple[int, int] | None:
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
    def state_names(self) -> tuple[str, ...]:
        """For each coordinate of `sde`: the injections (MW) in file order, then hidden states."""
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
        return any(map(noise_follows_dispatch, self._settings.injections, self._sites))

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that the reader of any result should see."""
        total = len(self.grid.flows)
        counts = tuple(
            f"Left out {_LEFT_OUT_NOTES[reason]}: {len(indices):,} of {total:,} branches."
            for reason, indices in self.left_out.items()
        )
        notes = counts + self._all_branches.notes
        if self._settings.forecast:
            notes += self._settings.forecast.notes
        if "tau" in self._source.axes and any(ln.tau is not None for ln in self._settings.lines):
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
        from fwsolve.study.model.dynamics import build_sde

        return build_sde(self._settings, self._farms)

    @cached_property
    def lines(self) -> "Lines":
        """The monitored lines, with their flows at the start of `sde`."""
        from fwsolve.study.model.dynamics import build_lines

        return build_lines(
            self.grid, list(self.buses), self._farms, self._all_branches, self.branches, self.labels
        )

    def at(self, grid: Grid) -> "Study":
        """The same study, with the same MW limits, at another operating point made from `grid`.

        Injections that follow a generator take its new output as their mean.
        """
        same = isinstance(grid, Grid) and all(
            np.array_equal(mine, theirs)
            for mine, theirs in zip(_layout(self.grid), _layout(grid), strict=True)
        )
        if not same:
            raise InputError(f"at needs a grid made from {self.grid!r}, but got {grid!r:.80}.")
        return replace(self, grid=grid, _moved=True)

    def with_values(self, values: Mapping[str, Any]) -> "Study":
        """The study as if its file gave these values. The keys are those of [sweep].

        The operating point is kept unless it depends on a changed value, or another outage is
        asked for. An outage that splits the grid raises `GridSplit`.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"with_values needs a dict of keys and values, not {values!r:.80}.")
        settings = changed(self._settings, values, Origin("with_values"))
        return build_study(self._source, settings, previous=self)

    @cached_property
    def _farms(self) -> tuple[Farm, ...]:
        return build_farms(self._settings, self._sites, self.grid)


def _layout(grid: Grid) -> tuple[Ints, ...]:
    return grid.from_bus, grid.to_bus, grid.generators.bus


def build_study(source: Source, settings: Settings, previous: Study | None = None) -> Study:
    """Find the operating point: the load level, the injections' means, the OPF, then the outage."""
    options = settings.options
    sites = find_sites(settings, source.case)
    branches = branch_settings(settings, source.case)
    if previous is not None and _keeps_dispatch(previous, settings, sites):
        grid, moved = previous.grid, previous._moved
        if options.outage == previous._settings.options.outage:
            return Study(grid, source, settings, sites, branches, moved)
    else:
        grid, moved = _dispatch(source, settings, sites, branches), False
    if options.outage is not None:
        with blamed_on(options, "outage"):
            grid = grid.without_branch(BranchIndex(grid).one(options.outage))
    return Study(grid, source, settings, sites, branches, moved)


def _keeps_dispatch(previous: Study, settings: Settings, sites: tuple[Site, ...]) -> bool:
    old, new = previous._settings.options, settings.options
    if old.outage not in (None, new.outage):
        return False
    if new.dispatch and new.dispatch.region != "deterministic":
        return _intact(settings).digest() == _intact(previous._settings).digest()

    def inputs(study: Settings, sites: tuple[Site, ...]) -> tuple[Any, ...]:
        options = study.options
        opf = options.dispatch and (dict(options.dispatch), options.limits.factor)
        return (
            options.load_level,
            opf,
            [s.mean for s in sites if s.is_new or s.generator is not None],
        )

    return inputs(settings, sites) == inputs(previous._settings, previous._sites)


def _intact(settings: Settings) -> Settings:
    return replace(settings, options=settings.options.model_copy(update={"outage": None}))


def _dispatch(
    source: Source, settings: Settings, sites: tuple[Site, ...], branches: BranchSettings
) -> Grid:
    options = settings.options
    grid = source.case
    if options.load_level != 1:
        with blamed_on(options, "load_level"):
            grid = grid.with_load_level(options.load_level)
    with blamed_on(options, "injection"):
        grid = with_means(grid, sites)
    if options.dispatch is None:
        return grid

    from fwsolve.capacity.dispatch import solve_dispatch

    limits = (1 - options.dispatch.margin) * branches.limits
    with blamed_on(options, "dispatch"):
        grid = solve_dispatch(grid, -limits, limits).grid
    if options.dispatch.region == "deterministic":
        return grid

    deterministic = Study(grid, source, _intact(settings), sites, branches, True)
    with blamed_on(options, "dispatch"):
        return source.operating_point(deterministic, options.dispatch.region)
