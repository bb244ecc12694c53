"""Seeded random problems, and how each is put to fwsolve."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

import fwsolve as fw
from benchmarks.families import FAMILIES, Family, Parameters


@dataclass(frozen=True)
class Problem:
    """An SDE and an event.

    The event is a line's "current" or "temperature", an "endpoint", or that the family's observable
    reaches the level at the end ("threshold"), at any time ("passage") or on average ("integral").
    """

    family: Family
    event: str
    p: Parameters = field(repr=False)
    time_limit: float | None = None

    @property
    def is_line(self) -> bool:
        return self.event in ("current", "temperature")

    @property
    def any_time(self) -> bool:
        return self.is_line or self.event == "passage"

    def changed(self, **parameters: Any) -> "Problem":
        return replace(self, p=self.p | parameters)

    def sde(self) -> fw.SDE:
        def drift(t: Any, x: Any, p: Parameters) -> Any:
            return jnp.array(self.family.drift(t, x, p, jnp))

        def diffusion(t: Any, x: Any, p: Parameters) -> Any:
            sigma = jnp.array(self.family.diffusion(t, x, p, jnp))
            return sigma[:, None] * p["mixing"] if "mixing" in p else sigma

        return fw.SDE(drift, diffusion, self.p["x0"], self.p)

    def observable(self, x: Any) -> Any:
        return self.family.observable(x, self.p, jnp)

    def solve(self) -> fw.Path:
        if self.is_line:
            return self.overload(self.sde(), self.p["c"])
        if self.event == "endpoint":
            return self.minimize(fw.Endpoint(self.p["x1"]))
        level = self.p["level"]
        if self.event == "integral":
            return self.minimize(fw.Integral(lambda t, x: self.observable(x), level * self.p["T"]))
        return self.minimize(fw.Threshold(self.observable, level, any_time=self.any_time))

    def minimize(self, event: fw.Event) -> fw.Path:
        horizon = self.p["T"]
        return fw.minimize_action(self.sde(), event, horizon=horizon, time_limit=self.time_limit)

    def overload(self, sde: fw.SDE, sensitivity: Any, cutoff: float | None = None) -> fw.Path:
        p = self.p
        rate = fw.current_rate if self.event == "current" else fw.temperature_rate
        lines = fw.Lines([sensitivity], [p["flow"]], p["tau"], p["theta0"])
        return rate(sde, lines, horizon=p["T"], cutoff=cutoff, time_limit=self.time_limit).paths[0]


def problem(seed: int, time_limit: float | None = None) -> Problem:
    """Seeds go through the families in turn, and each family through its events."""
    turn, index = divmod(seed, len(FAMILIES))
    family = FAMILIES[index]
    event = family.events[turn % len(family.events)]
    return Problem(family, event, family.draw(np.random.default_rng(seed)), time_limit)
