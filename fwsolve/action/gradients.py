"""Handing the derivatives of rates to `jax.grad`."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.search.outcomes import Outcomes
from fwsolve.action.solvers.refining import sensitivity
from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE
from fwsolve.sde.trace.program import Traced
from fwsolve.sde.trace.tracing import is_followed
from fwsolve.status import Status

Link = tuple[Any, Floats]  # an input, which jax.grad may be following, and derivatives in it


def follows(sde: SDE, *others: object) -> bool:
    """Whether `jax.grad` is following the SDE or any of the other inputs."""
    return bool(sde._traced.followed) or any(map(is_followed, (sde._given_start, *others)))


@np.errstate(all="ignore")
def differentiable(
    rates: Floats, outcomes: Outcomes, sde: SDE, event: Traced, horizon: object
) -> jax.Array:
    """The rates, linked to every input that `jax.grad` follows.

    A rate of 0 or ∞ has the derivative 0. One that has none, or whose derivative could not be
    computed, has NaN in every component.
    """
    window, conditions, request = outcomes.window, outcomes.conditions, outcomes.request
    width = conditions.data.shape[1] if conditions.target is None else window.size
    sizes = len(window.traced.numbers), window.size, len(event.numbers), width, 1
    table = np.zeros((conditions.problems, sum(sizes)))
    rows = np.searchsorted(conditions.problem, np.arange(conditions.problems))
    numbers, x0, own, data, by_horizon = np.split(table, np.cumsum(sizes)[:-1], axis=1)
    for problem, status in enumerate(outcomes.status):
        if status in (Status.CERTAIN, Status.UNREACHABLE):
            continue
        found = outcomes.best(problem)
        constraint, rows[problem] = outcomes.constraint(found.row), found.row
        sharp = (
            sensitivity.polished(constraint, found, request.tolerance)
            if status == Status.CONVERGED
            else found
        )
        same = abs(sharp.rate - found.rate) <= 10 * request.tolerance * found.rate
        if not (status == Status.CONVERGED and sharp.status is Status.CONVERGED and same):
            table[problem] = np.nan
            continue
        slopes = sensitivity.by_numbers(constraint, sharp)
        numbers[problem], x0[problem], data[problem] = slopes.sde_numbers, slopes.x0, slopes.data
        own[problem, : len(slopes.event_numbers)] = slopes.event_numbers
        if is_followed(horizon) and found.time == window.horizon and not request.forever:
            by_horizon[problem] = sensitivity.by_time(constraint, sharp)
    shared = [(sde._given_start, x0), (horizon, by_horizon)]
    shared += _links(sde._traced, numbers) + _links(event, own)
    followed = conditions.followed
    if followed is not None and conditions.target is None:
        followed = followed[rows]
    return attach(rates, shared, [(followed, data)])


def _links(traced: Traced, jacobian: Floats) -> list[Link]:
    """Pair each followed number of a function with its columns of `jacobian`."""
    return [(value, jacobian[:, place]) for place, value in traced.followed]


def attach(rates: Floats, shared: Iterable[Link], own: Iterable[Link] = ()) -> jax.Array:
    """Give `rates` (n,) their derivatives with respect to each followed input.

    A `shared` input comes with a Jacobian (n, its size). An `own` input has a row for each rate,
    and comes with each rate's derivative with respect to its row.
    """
    links = [(value, slopes, False) for value, slopes in shared if is_followed(value)]
    links += [(value, slopes, True) for value, slopes in own if is_followed(value)]
    unknown = np.zeros((len(rates), 1), bool)
    for _, slopes, _ in links:
        unknown |= np.isnan(slopes).reshape(len(rates), -1).any(1, keepdims=True)

    @jax.custom_vjp
    def linked(*inputs: jax.Array) -> jax.Array:
        return jnp.asarray(rates)

    def forward(*inputs: jax.Array) -> tuple[jax.Array, None]:
        if any(map(is_followed, inputs)):
            raise InputError("Rates have first derivatives only. Difference jax.grad for more.")
        return jnp.asarray(rates), None

    def backward(_: None, weights: jax.Array) -> tuple[jax.Array, ...]:
        gradients, column = [], weights[:, None]
        for value, slopes, by_row in links:
            slopes = np.where(unknown, np.nan, slopes.reshape(len(rates), -1))
            # The NaN of one rate must not reach a derivative that does not involve that rate.
            terms = jnp.where(column == 0, 0, column * slopes)
            terms = terms if by_row else terms.sum(0)
            gradients.append(terms.reshape(value.shape).astype(value.dtype))
        return tuple(gradients)

    linked.defvjp(forward, backward)
    return linked(*(value for value, _, _ in links))
