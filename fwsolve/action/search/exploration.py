"""The batched solver's part of a search: which starts each row gets, and in what order.

All problems go through each stage together, so that their starts share launches.
"""

import math
from collections import defaultdict

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.search import screening, starts
from fwsolve.action.search.descents import Descents
from fwsolve.action.search.findings import FAR, Findings
from fwsolve.action.search.probes import PROBED, Probes, probes_at, radii_that_meet
from fwsolve.action.solvers.batched import shots
from fwsolve.action.solvers.batched.accuracy import confirmed
from fwsolve.action.solvers.batched.kernel import BATCH
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.loop.descent import LEAD
from fwsolve.action.solvers.batched.shots import Shot

_FOR_A_START = 1e-3  # the tolerance of a minimum that another solver will finish
_MOST_PROBINGS = 3
_WORTH_PROBING = 0.7  # the shortfall of a row at the cap, below which all its probes count
_STEEP = 6.0  # the margin's slope in log(radius), over its depth; about 1 if it is linear
_LEAP_EXCESS = 2.5  # the most that a probe's cost is taken to exceed that of its minimum
# Up to so many rows, descents on the far sides are quicker than a bound on them.
_FEW_ROWS, _FEW_COUPLED_ROWS = 48, 400


def explore(descents: Descents) -> None:
    """Fill in the findings: from the linearised optima, then from probes, then on finer meshes."""
    window, conditions, request = descents.window, descents.conditions, descents.request
    fresh = [row for row in descents.of_row if conditions.problem.item(row) not in request.nearby]
    asked = _from_linearised(descents, fresh) if fresh else []
    nearby = [source for problem, source in request.nearby.items() if problem in descents.findings]
    descents.descend([shots.like(window, conditions, source, source.time) for source in nearby])
    for row in asked:
        descents.of_row[row].asked.append(row)
    if not (window.structure.linear and conditions.is_flat):  # else there is no other minimum
        _probe(descents, asked)
    rough = [one for found in descents.findings.values() for one in found.contenders()]
    tolerance = request.tolerance if descents.is_final else _FOR_A_START
    for minimum in confirmed(window, conditions, rough, tolerance, request.accuracy):
        found = descents.of_row[minimum.rough.shot.row]
        found.minima.append(minimum)
        found.steps += minimum.steps


def _from_linearised(descents: Descents, rows: list[int]) -> list[int]:
    """Descend from the linearised optima. Returns the rows that no bound has excluded."""
    window, conditions, halves = (
        descents.window,
        descents.conditions,
        descents.conditions.half_spaces,
    )
    if halves is None:
        descents.descend(starts.linearised(window, conditions, rows))
        return _possible(descents, rows)
    gaps = dict(zip(rows, halves.gap[rows].tolist(), strict=True))
    nearest = {descents.of_row[row]: row for row in sorted(rows, key=lambda row: -gaps[row])}
    # From rest, the gaps tell which side is much the dearer.
    far = {row for row in rows if gaps[row] > LEAD * gaps[nearest[descents.of_row[row]]]}
    few = len(rows) <= (_FEW_ROWS if window.structure.uncoupled else _FEW_COUPLED_ROWS)
    if len(rows) <= BATCH or (few and not window.steady):
        descents.descend(_aimed(descents, rows, far))
        return _possible(descents, rows)
    # The nearer sides go first, and the dear lines together. The others then have their caps.
    distances = halves.gap[rows] ** 2 / window.variance_along(halves.normal[rows])
    rows = [rows[index] for index in np.argsort(-distances).tolist()]
    near = [row for row in rows if row == nearest[descents.of_row[row]]]
    descents.descend(_aimed(descents, near, far))
    others = [row for row in rows if row != nearest[descents.of_row[row]]]
    others = others if few else _not_excluded(descents, others)
    others.sort(key=lambda row: -descents.of_row[row].best)
    descents.descend(_aimed(descents, others, far) if others else [])
    return _possible(descents, near + others)


def _aimed(descents: Descents, rows: list[int], far: set[int]) -> list[Shot]:
    """The linearised optima of half-spaces. A much dearer side is relaxed, if it can be."""
    conditions, halves = descents.conditions, descents.conditions.half_spaces
    assert halves is not None
    relaxable = {r for r in rows if halves.gap.item(r) > 0 and conditions.decay.item(r) > 0}
    relaxed = {row for row in far & relaxable if not conditions.free_time[row]}
    optima = starts.linearised(descents.window, conditions, rows, relaxed)
    if not (optima and optima[0].noise.size):  # blank ones are cut down within their launch
        return optima
    radii = [shot.radius for shot in optima]
    least: dict[Findings, float] = {}
    for shot, radius in zip(optima, radii, strict=True):
        found = descents.of_row[shot.row]
        least.setdefault(found, math.sqrt(2 * min(found.best, descents.request.cutoff)))
        if not shot.relaxed:
            least[found] = min(least[found], radius)
    for index, (shot, radius) in enumerate(zip(optima, radii, strict=True)):
        # It begins just beyond the nearer side, where its cap will be.
        if radius > (limit := LEAD * least[descents.of_row[shot.row]]):
            noise = shot.noise * (limit / radius)
            optima[index] = shot._replace(noise=noise, relaxed=shot.row in relaxable)
    return optima


def _possible(descents: Descents, rows: list[int]) -> list[int]:
    """A row with no start may be impossible, and its probes would mislead the others' then."""
    started = {one.shot.row for found in descents.findings.values() for one in found.landings}
    if len(flat := np.array([row for row in rows if row not in started], int)):
        window, conditions, forever = descents.window, descents.conditions, descents.request.forever
        out = screening.excluded(window, conditions, flat, np.inf, forever)
        started.update(flat[~out].tolist())
    return [row for row in rows if row in started]


def _not_excluded(descents: Descents, rows: list[int]) -> list[int]:
    """The half-spaces that no bound shows to be dearer than their problems' best."""
    budgets = [descents.request.ceiling(descents.of_row[row].best) for row in rows]
    arrays, kept = (np.array(rows, int), np.array(budgets)), []
    out = screening.dearer_than(
        descents.window, descents.conditions, *arrays, descents.request.forever
    )
    for row, budget, is_out in zip(rows, budgets, out.tolist(), strict=True):
        if is_out:
            descents.of_row[row].excluded = min(descents.of_row[row].excluded, budget)
        else:
            kept.append(row)
    return kept


def _probe(descents: Descents, rows: list[int]) -> None:
    if descents.request.guiding:  # but what may end as ABOVE needs its evidence
        rows = [row for row in rows if 2 * descents.of_row[row].best >= descents.request.cutoff]
    for _ in range(_MOST_PROBINGS):
        before = {row: descents.of_row[row].ceiling for row in rows}
        if not (rows and _from_probes(descents, before)):
            return
        # Probes that were far stronger than the best path have said little about its rivals.
        rows = [r for r in rows if PROBED**4 * descents.of_row[r].ceiling < before[r] < math.inf]


def _from_probes(descents: Descents, ceilings: dict[int, float]) -> bool:
    """Descend from the probes that may lead each row to another minimum, if there are any."""
    window, conditions = descents.window, descents.conditions
    unknown = [row for row, ceiling in ceilings.items() if ceiling == math.inf]
    meeting = radii_that_meet(window, conditions, unknown) if unknown else {}
    # Independent farms that respond no more than linearly have a convex cost for a line.
    convex = window.structure.uncoupled and conditions.is_flat
    aims: dict[Probes, list[starts.Aim]] = defaultdict(list)
    for row, ceiling in ceilings.items():
        radius = meeting.get(row) or PROBED * math.sqrt(2 * ceiling)
        probes = probes_at(window, conditions, radius)
        landings = descents.of_row[row].landings
        own = [one for one in landings if one.shot.row == row and not one.shot.optional]
        shortfalls = [one.end.shortfall for one in own if one.end.slope > 0]
        eager = row in meeting or not shortfalls
        eager = eager or (not convex and min(shortfalls) < _WORTH_PROBING)
        if eager or probes.any_amplified:
            depths = [one.shot.depth for one in own]
            depth = min(depths or [abs(Constraint(window, conditions, row).noise_free_margin)])
            strength = probes.radius if row in meeting else radius / PROBED
            aims[probes].append(starts.Aim(row, strength, depth, eager))
    batch = []
    for probes, some in aims.items():
        plain, leaps = starts.from_probes(window, conditions, probes, some)
        for leap in leaps:
            descents.of_row[leap.shot.row].note(leap)
        batch += plain + [leap.shot for leap in leaps if _wants_descent(descents, leap)]
    descents.descend(batch, beside_minima=True)
    return bool(aims)


def _wants_descent(descents: Descents, leap: Landing) -> bool:
    """Past a barrier the margin is too steep. Such a path is kept for the refining solver."""
    end, found = leap.end, descents.of_row[leap.shot.row]
    if not leap.cost < _LEAP_EXCESS * found.ceiling:
        return False
    steep = abs(end.slope) * leap.radius > _STEEP * leap.shot.depth
    if end.margin >= 0 and abs(end.shortfall) < FAR and not steep:
        return True
    found.landings.append(leap)
    found.starts += 1
    return False
