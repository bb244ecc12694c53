"""A study's operating point as far as it needs no rates, and the settings that it depends on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.grid import Grid
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.branches import BranchSettings
from fwsolve.study.model.outages import find_outages
from fwsolve.study.model.sites import Site, blamed_on, with_means


class Inputs(NamedTuple):
    """A study's settings, and what they make of its case."""

    settings: Settings
    sites: tuple[Site, ...]
    branches: BranchSettings


def settings_for_opf(settings: Settings) -> Settings:
    """What the study's own OPF sees: no outage or measure, and `outages` only if it is secure."""
    options = settings.options
    outages = options.outages if options.dispatch and options.dispatch.secure else None
    unseen = {"outage": None, "measure": None, "outages": outages}
    return replace(settings, options=options.model_copy(update=unseen))


def have_same_dispatch(before: Inputs, after: Inputs) -> bool:
    """Whether the new settings lead to the dispatch of the old."""
    if before.settings.options.outage not in (None, after.settings.options.outage):
        return False
    old, new = settings_for_opf(before.settings), settings_for_opf(after.settings)
    rule = new.options.dispatch
    if rule and rule.region != "deterministic":
        return new.digest() == old.digest()
    if rule and not np.array_equal(after.branches.limits, before.branches.limits):
        return False

    def decisive(settings: Settings, sites: tuple[Site, ...]) -> tuple[object, ...]:
        options = settings.options
        means = [site.mean for site in sites if site.is_new or site.generator is not None]
        return options.load_level, dict(options.dispatch or {}), options.outages, means

    return decisive(new, after.sites) == decisive(old, before.sites)


def deterministic_point(case: Grid, inputs: Inputs) -> Grid:
    """The case at the load level, with the injections' means, and after any deterministic OPF.

    For another region, this is where its OPF starts from.
    """
    options, grid = settings_for_opf(inputs.settings).options, case
    if options.load_level != 1:
        with blamed_on(options, "load_level"):
            grid = grid.with_load_level(options.load_level)
    with blamed_on(options, "injection"):
        grid = with_means(grid, inputs.sites)
    if options.dispatch is None:
        return grid

    from fwsolve.capacity.dispatch import secure_dispatch, solve_dispatch

    limits = (1 - options.dispatch.margin) * inputs.branches.limits
    if options.dispatch.region != "deterministic":
        with blamed_on(options, "dispatch"):
            return solve_dispatch(grid, -limits, limits).grid
    outages = find_outages(options, grid).assessed
    with blamed_on(options, "dispatch"):
        return secure_dispatch(grid, limits, outages).grid
