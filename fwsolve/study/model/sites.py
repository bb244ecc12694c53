"""Where the injections sit in the case, and what they do to its flows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.case import GEN_STATUS, PG, PMAX, PMIN
from fwsolve.grid.grid import network_of, solve_grid
from fwsolve.study.file.expression import Expression
from fwsolve.study.file.schema import Injection, Section
from fwsolve.study.file.settings import Settings

_MOST_CHOICES = 20  # of generators, in a message


@dataclass(frozen=True)
class Site:
    bus: int
    is_new: bool
    generator: int | None  # its index in the case
    capacity: float | None
    mean: float | None  # MW at time 0, or None if it follows the generator's dispatch


def find_sites(settings: Settings, case: Grid) -> tuple[Site, ...]:
    """Match each injection to a bus, and perhaps a generator, of the case as it was read."""
    _check_buses(settings, case)
    sites, taken = [], set()
    for position, injection in enumerate(settings.injections):
        generator, capacity = None, injection.capacity
        if injection.kind == "generator":
            generator = _find_generator(injection, case)
            if generator in taken:
                raise injection.error(f"generator {generator + 1} is given twice.", "bus")
            taken.add(generator)
            capacity = capacity or float(case.generators.maximum[generator])
        mean, forecast = None if injection.kind == "generator" else 0.0, settings.forecast
        if settings.wind:
            mean = float(settings.wind.state[position])
            capacity = float(settings.wind.fit.capacity[position])
        elif forecast and position in forecast.means:
            mean = float(np.interp(0, forecast.times, forecast.means[position]))
        elif injection.mean is not None:
            mean = amount(
                injection, ("mean",), injection.mean, constants(injection, capacity), settings
            )
        sites.append(Site(injection.bus, injection.kind == "new", generator, capacity, mean))
    return tuple(sites)


def with_means(grid: Grid, sites: tuple[Site, ...]) -> Grid:
    """Add the new injections, and hold generators that have a mean at it, also in an OPF.

    A generator that is a farm is in service, whatever the case says.
    """
    started = started_generators(sites, grid)
    held = {s.generator: s.mean for s in sites if s.generator is not None and s.mean is not None}
    if held or started:
        case = network_of(grid).case
        table = case.gen.copy()
        table[started, GEN_STATUS] = 1
        for index, mean in held.items():
            table[index, [PG, PMIN, PMAX]] = mean
        grid = solve_grid(replace(case, gen=table))
    new = [site for site in sites if site.is_new]
    if new:
        grid = grid.with_injections([s.bus for s in new], np.array([s.mean for s in new]))
    return grid


def started_generators(sites: tuple[Site, ...], case: Grid) -> list[int]:
    """The farms that the case lists as generators out of service."""
    farms = [site.generator for site in sites if site.generator is not None]
    return [index for index in farms if not case.generators.in_service[index]]


def constants(injection: Injection, capacity: float | None) -> dict[str, float]:
    """The numbers that an injection's expressions may use, apart from its mean and volatility."""
    given = {"capacity": capacity, "gamma": injection.gamma, **injection.parameters}
    return {name: value for name, value in given.items() if value is not None}


def amount(
    injection: Injection,
    path: tuple[str, ...],
    value: float | Expression,
    known: dict[str, float],
    settings: Settings,
) -> float:
    """The finite value of the setting at `path`, which is a number or a formula."""
    if not isinstance(value, Expression):
        return value
    with np.errstate(all="ignore"):
        result = float(value.evaluate(known, settings.options.curves))
    if not np.isfinite(result):
        inputs = ", ".join(f"{name} = {known[name]:g}" for name in sorted(value.variables))
        raise injection.error(f"{path[-1]} is {result} at the start, where {inputs}.", *path)
    return result


@contextmanager
def blamed_on(section: Section, *path: str) -> Iterator[None]:
    """Put the place of a setting before the message of an error, keeping the error's type."""
    try:
        yield
    except InputError as error:
        error.args = section.error(error, *path).args
        raise


def _check_buses(settings: Settings, case: Grid) -> None:
    """Let the grid explain a bad bus, without paying for the sensitivities of the good ones."""
    network = network_of(case)
    options = settings.options
    uses: list[tuple[int, Section, str]] = [(i.bus, i, "bus") for i in settings.injections]
    uses += [(bus, options, "controls") for bus in options.controls or ()]
    rows = network.case.rows(np.array([bus for bus, *_ in uses], dtype=float))
    nodes = network.case.node[rows]
    is_absent = (rows < 0) | ~network.live[nodes]
    for index in np.flatnonzero(is_absent | np.isin(nodes, network.slacks)):
        bus, section, key = uses[index]
        if key == "bus" and not is_absent[index]:
            if options.shares_balancing:
                continue
            raise section.error(
                f"Bus {bus} is a slack of {case.name}: it takes up its own injection, so no flow "
                'would change. Choose another bus, or add balancing = "capacity" at the top.',
                key,
            )
        with blamed_on(section, key):
            case.sensitivities([bus])


def _find_generator(injection: Injection, case: Grid) -> int:
    """The one that is named, or the only one in service at the bus, or the only one there."""
    generators = case.generators
    here = np.flatnonzero(generators.bus == injection.bus).tolist()
    if not here:
        raise injection.error(
            f'bus {injection.bus} has no generator. Use kind = "new" or "fluctuation" there.', "bus"
        )
    if injection.generator is not None and injection.generator - 1 in here:
        return injection.generator - 1
    likely = [index for index in here if generators.in_service[index]] or here
    if injection.generator is None and len(likely) == 1:
        return likely[0]

    def described(index: int) -> str:
        state = "" if generators.in_service[index] else ", out of service"
        return f"{index + 1} (up to {generators.maximum[index]:g} MW{state})"

    choices = " or ".join(map(described, here[:_MOST_CHOICES]))
    raise injection.error(
        f"at bus {injection.bus}, generator (the row in the case) must be {choices}.", "generator"
    )
