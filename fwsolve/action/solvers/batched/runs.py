"""Running any number of shots, on any meshes: descents from them, or just their paths."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solvers.batched import basis
from fwsolve.action.solvers.batched.kernel import BATCH, Kernel
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.loop import ray
from fwsolve.action.solvers.batched.loop.states import Effort, Start, Stop
from fwsolve.action.solvers.batched.shots import STIFF, Resolution, Shot
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import cores

NUDGE = 0.03  # of a start, at random
_TIME_SCALE = 0.4  # of log(time), over which the rate typically changes by about its own size
_LATE = math.sqrt(1.5)  # times the radius of its problem's cheapest start: it waits for a cap
_AT_ONCE = 2**17  # noises × cells × coordinates, so that Ctrl-C and time limits act soon


def descend(
    window: Window,
    conditions: Conditions,
    shots: Sequence[Shot],
    effort: Effort,
    caps: Sequence[float] | None = None,
    *,
    compete: bool = False,
) -> list[Landing]:
    """From each shot, under its cap on the action. Those of one problem may `compete`."""
    count = len(shots)
    problems = [conditions.problem.item(shot.row) for shot in shots] if compete else range(count)
    waves = _waves(shots, problems) if compete and count > BATCH else None
    landings: dict[int, Landing] = {}
    shared = dict.fromkeys(problems, math.inf)  # the caps that earlier launches have set
    for kernel, some in _kernels(window, conditions, shots, waves):
        starts = []
        for index in some:
            cap = min(shared[problems[index]], caps[index]) if caps else math.inf
            starts.append(_start(window, conditions, shots[index], problems[index], cap))
        found = _landed(kernel, [shots[index] for index in some], starts, effort)
        landings.update(zip(some, found, strict=True))
        for index in some if compete and len(landings) < count else ():
            if landings[index].near and not shots[index].relaxed:
                cap = landings[index].rate * effort.cap_factor + effort.cap_slack
                shared[problems[index]] = min(shared[problems[index]], cap)
    return [landings[index] for index in range(count)]


def weakened(
    window: Window, conditions: Conditions, shots: Sequence[Shot], reliefs: Sequence[float]
) -> list[Landing | None]:
    """The least multiple of each noise that comes within its relief of the event, if one does."""
    landings: list[Landing | None] = [None] * len(shots)
    for kernel, some in _kernels(window, conditions, shots):
        starts = [
            _start(window, conditions, shots[index], index)._replace(
                along_ray=1, relief=reliefs[index]
            )
            for index in some
        ]
        found = kernel.run([shots[index] for index in some], starts, Effort(ray.MOST_STEPS))
        for index, landing in zip(some, found, strict=True):
            if landing.end.margin + reliefs[index] >= 0:
                landings[index] = landing
    return landings


def drive(window: Window, conditions: Conditions, resolution: Resolution, noises: Floats) -> Floats:
    """x − x0 (n, N, m) up to the horizon; NaN from where a path could not be followed."""
    shot = Shot(0, window.horizon, resolution, noises[0])
    kernel, step = _kernel(window, conditions, resolution, _scaled_for(window, shot.time))
    start, firsts = _start(window, conditions, shot, 0), range(0, len(noises), step)
    return np.concatenate([kernel.drive(noises[first : first + step], start) for first in firsts])


def _start(
    window: Window, conditions: Conditions, shot: Shot, problem: int, cap: float = math.inf
) -> Start:
    time_scale = 0.0
    if conditions.free_time[shot.row]:
        time_scale = min(_TIME_SCALE, 2 * conditions.timing.finest / shot.time)
    depth, competes = (1.0, False) if shot.relaxed else (shot.depth, True)
    blank = not shot.noise.size
    nudge = 0.0 if window.structure.linear and conditions.affine else NUDGE
    return Start(
        problem, competes, shot.time, time_scale, window.horizon, cap, depth, 0, 0, blank, nudge
    )


def _landed(
    kernel: Kernel, shots: list[Shot], starts: list[Start], effort: Effort
) -> list[Landing]:
    landings = kernel.run(shots, starts, effort)
    # The path of a launch is that of the last trial, which these may not have taken.
    cut_off = [
        index
        for index, landing in enumerate(landings)
        if landing.end.stop in (Stop.NOT_YET, Stop.STALLED) and not math.isnan(landing.end.margin)
    ]
    if cut_off and effort.most_steps:
        shots = [landings[index].shot for index in cut_off]
        starts = [starts[i]._replace(time=landings[i].shot.time, cap=math.inf) for i in cut_off]
        again = kernel.run(shots, starts, effort._replace(most_steps=0))
        for index, redone in zip(cut_off, again, strict=True):
            end = landings[index].end._replace(kinked=redone.end.kinked)
            landings[index] = Landing(landings[index].shot, end, redone.place)
    return landings


def _waves(shots: Sequence[Shot], problems: Sequence[int]) -> list[Sequence[int]]:
    """The cheaper starts of each problem go first, so that the others soon meet their caps.

    Dear problems take the most steps. So they share batches, which the cores begin with.
    """
    radii, least = [shot.radius for shot in shots], dict.fromkeys(problems, math.inf)
    if len(least) == len(shots) and not any(radii):
        return [range(len(shots))]
    for problem, radius in zip(problems, radii, strict=True):
        least[problem] = min(least[problem], radius)
    exact = {problem for problem, shot in zip(problems, shots, strict=True) if not shot.relaxed}
    places = {problem: place for place, problem in enumerate(least)}
    early: list[int] = []
    late: list[int] = []
    for index in sorted(
        range(len(shots)), key=lambda i: (-least[problems[i]], places[problems[i]])
    ):
        waits = radii[index] > _LATE * least[problems[index]]
        waits = waits or (shots[index].relaxed and problems[index] in exact)
        (late if waits else early).append(index)
    return [early, late]


def _kernels(
    window: Window,
    conditions: Conditions,
    shots: Sequence[Shot],
    waves: Sequence[Sequence[int]] | None = None,
) -> Iterator[tuple[Kernel, list[int]]]:
    """Wave by wave, the positions of shots that can share a mesh, and a kernel for them."""
    for wave in waves or [range(len(shots))]:
        groups = defaultdict(list)
        for index in wave:
            groups[shots[index].resolution, _scaled_for(window, shots[index].time)].append(index)
        for (resolution, time), members in groups.items():
            kernel, step = _kernel(window, conditions, resolution, time)
            for first in range(0, len(members), step):
                yield kernel, members[first : first + step]


def _scaled_for(window: Window, time: float) -> float:
    """A time near enough for the decays of a grid, so that shots can share one."""
    horizon = window.horizon
    if time == horizon or (stiffness := window.paces.decays.max() * horizon) <= STIFF:
        return horizon
    return horizon * 2.0 ** round(math.log2(max(time / horizon, STIFF / stiffness / 2)))


def _kernel(
    window: Window, conditions: Conditions, resolution: Resolution, time: float
) -> tuple[Kernel, int]:
    """And how many shots to give it at once."""
    size, decays = resolution.size(window.size), window.paces.decays.tolist()
    # Rounded, so that new numbers seldom need a new grid. They only speed up the iteration.
    rounded = [math.expm1(round(16 * math.log1p(decay * time)) / 16) for decay in decays]
    grid = basis.grid(size, resolution.warp, resolution.cells, tuple(rounded))
    batches = max(_AT_ONCE // (size.most_cells * window.size) // BATCH, cores())
    return Kernel(window, conditions, grid, resolution.cells), batches * BATCH
