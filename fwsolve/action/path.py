"""The most likely path to an event, with its rate and how the solve ended."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fwsolve.action.goal import Candidate
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.errors import ConvergenceWarning
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import concrete
from fwsolve.status import SETTLED, Status
from fwsolve.table import Table, rate_text

_POINTS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The path x(t) and noise u(t), with x' = b + σu, that least cost the rate I = ½∫|u|² dt.

    `error` estimates |rate − I|. Read `rate` with `status`: unless `converged`, it is a lower
    bound ("above"), the best that was found ("inaccurate") or NaN ("failed"); `reason` says why.
    """

    rate: Any
    error: float
    status: Status
    reason: str
    sde: SDE
    _window: Window = field(kw_only=True)
    _found: Candidate = field(kw_only=True)

    @property
    def converged(self) -> bool:
        return self.status in SETTLED

    @cached_property
    def ts(self) -> Floats:
        """Times from 0 to the event, denser where the path is fast. Empty if there is no path."""
        mesh = self._found.mesh
        if not self._found.path.size:
            return np.zeros(0)
        if not mesh.horizon:
            return np.zeros(1)
        each = max(-(-_POINTS // len(mesh.widths)), mesh.degree)
        return np.r_[0.0, mesh.times(np.arange(1, each + 1) / each)]

    @cached_property
    def xs(self) -> Floats:
        """The states at `ts`, (n, m)."""
        window = self._window
        moved = np.zeros((len(self.ts), window.size))
        if len(self.ts) > 1:
            moved[1:] = self._found.mesh.path_at(self._found.path, self.ts[1:]) * ~window.frozen
        return window.x0 + np.clip(moved, *window.walls)

    @cached_property
    def noise(self) -> Floats:
        """u at `ts`, (n, k)."""
        if len(self.ts) < 2:
            return np.zeros((len(self.ts), self._window.form.noise_shape[-1]))
        return self._found.mesh.values_at(self._node_noise, self.ts)

    @cached_property
    def _node_costate(self) -> Floats:
        window, found = self._window, self._found
        costate, mesh = found.costate, found.mesh
        if costate is None:
            xs, speeds = window.x0 + found.path, mesh.slopes(found.path)
            costate = window.dynamics.local(mesh.ts, xs, speeds, 0 * window.x0, 0 * xs).p
        return costate * ~window.frozen

    @cached_property
    def _node_noise(self) -> Floats:
        window, found = self._window, self._found
        xs = window.x0 + found.path * ~window.frozen
        return window.given.coefficients(found.mesh.ts, xs).noise_for(self._node_costate)

    @property
    def _mesh(self) -> Mesh:
        return self._found.mesh

    def _columns(self) -> dict[str, Any]:
        states = {f"x{i + 1}": column for i, column in enumerate(self.xs.T)}
        return {"t": self.ts} | states | {f"u{i + 1}": u for i, u in enumerate(self.noise.T)}

    def to_pandas(self) -> Any:
        """The path as a DataFrame, a row for each time."""
        return Table(self._columns()).to_pandas()

    def _summary(self) -> Table:
        rate = rate_text(concrete(self.rate), self.error, self.status)
        return Table({"rate": [rate], "error": [f"{self.error:.1g}"], "status": [self.status]})

    def __repr__(self) -> str:
        rate = rate_text(concrete(self.rate), self.error, self.status)
        return f"{type(self).__name__}(rate {rate}, error {self.error:.1g}, {self.status})"

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def warn_unconverged(what: str, status: str, reason: str) -> None:
    warnings.warn(f"{what}: {status}; {reason}.", ConvergenceWarning, stacklevel=3)
