"""What is known of an SDE over [0, horizon] before any event is chosen."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fwsolve.action import noise_free
from fwsolve.action.dynamics import Coefficients, Dynamics
from fwsolve.action.mesh import Mesh
from fwsolve.action.structure import everywhere, structure_of
from fwsolve.action.time_mesh import time_mesh, unchanging
from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE, checked_sde
from fwsolve.sde.trace.intervals import Interval, ranges
from fwsolve.sde.trace.program import Traced
from fwsolve.sde.trace.sparsity import colours

_KEPT_WINDOWS, _KEPT_DERIVED = 8, 64
_SPECTRA = 5  # times along the noise-free path at which the Jacobian's eigenvalues are taken
_DOUBLINGS = 12  # of the step, in the covariance
_ROUNDING = 2e-7  # of numbers that were typed in float32

_T = TypeVar("_T")
_windows: OrderedDict[Hashable, "Window"] = OrderedDict()


class Paces(NamedTuple):
    """Rates of the drift, linearised along the noise-free path. None is below 1/horizon."""

    fastest: float
    slowest: float  # of decay or growth
    gentlest: float  # the least modulus, which counts an oscillation too
    coupling: float  # the fastest that is not a coordinate's own steady decay
    decays: Floats  # (m,): that decay, −∂bᵢ/∂xᵢ on average, or 0


def window_of(sde: SDE, horizon: float) -> "Window":
    """The window of these very numbers, worked out once for a run of calls that share it."""
    traced = checked_sde(sde)._traced
    key = (traced.program.key, traced.numbers.tobytes(), sde._start.tobytes(), horizon)
    window = _windows.pop(key, None) or Window(sde, horizon)
    _windows[key] = window
    if len(_windows) > _KEPT_WINDOWS:
        _windows.popitem(last=False)
    return window


def relaxation_time(sde: SDE) -> float:
    """The longest time scale of the drift at x0; 1 if it has none."""
    traced, frozen = sde._traced, np.zeros(len(sde._start), bool)
    structure = structure_of(traced)
    dynamics = Dynamics(structure, traced.program, traced.numbers, sde._start, frozen)
    jacobian = dynamics.coefficients(np.zeros(1), sde._start[None]).jacobian[0]
    eigenvalues = np.linalg.eigvals(structure.uses.dense(jacobian))
    rates = np.abs(eigenvalues.real)
    rates = rates[rates > 1e-7 * np.abs(eigenvalues).max()]
    return 1 / float(rates.min() if len(rates) else np.abs(eigenvalues).max() or 1)


class Window:
    """The noise-free path and the linearisation about it. Paths are given as x − x0."""

    def __init__(self, sde: SDE, horizon: float) -> None:
        self.horizon, self.x0, self.size = horizon, sde._start, len(sde._start)
        self.traced = traced = Traced(sde._traced.program, sde._traced.numbers)
        self.structure = structure_of(traced)
        self._derived: dict[Hashable, Any] = {}
        unfrozen = np.zeros(self.size, bool)
        self.dynamics = Dynamics(self.structure, traced.program, traced.numbers, self.x0, unfrozen)
        self.start = self.dynamics.coefficients(np.zeros(1), self.x0[None])
        noise_free.require_finite(self.start)
        self.frozen = self._frozen()
        if self.frozen.any():
            self.dynamics = replace(self.dynamics, frozen=self.frozen)
        self.timing = unchanging(horizon)
        if not self.structure.time_free:
            self.timing = time_mesh(traced.program, traced.numbers, horizon, self.x0)
        self.steady = self.structure.time_free and self._at_rest()
        self.lost: InputError | None = None  # why there is no noise-free path, if there is none
        self.mesh = self.timing.mesh
        self.path = np.zeros((len(self.mesh.edges[1:]) * self.mesh.degree, self.size))
        if not self.steady:
            try:
                self.mesh, self.path = noise_free.integrate(self.dynamics, self.mesh)
            except noise_free.NoiseFreePathError as error:
                self.lost = error

    def _frozen(self) -> Bools:
        """The coordinates that have no drift and no noise at their start, whatever the rest do."""
        still = (self.start.drift[0] == 0) & (self.start.variance[0] == 0)
        if not still.any():
            return still
        uses = self.structure.uses.mask
        colour = colours(uses | uses.T)
        held = colour[:, None] == np.arange(colour.max() + 1)
        anywhere = everywhere(self.size)[1]
        box = Interval(*(np.where(held, self.x0[:, None], end) for end in anywhere))
        times = Interval(np.zeros(1), np.array([self.horizon]))
        for value in ranges(self.traced, times, box):
            largest = value.largest.reshape(self.size, -1, value.low.shape[-1]).max(1)
            still &= ~(held & (largest > 0)).any(1)
        return still

    def _at_rest(self) -> bool:
        """Whether b(x0) = 0, up to rounding."""
        drift = np.abs(self.start.drift[0])
        pace = np.sqrt(self.start.variance[0] / self.horizon)  # of a move that costs about ½
        if (drift <= 1e-12 * pace).all():
            return True
        terms = np.abs(self.structure.uses.dense(self.start.jacobian[0])) @ np.abs(self.x0)
        return bool(
            (drift <= np.clip(_ROUNDING * pace / 2, 1e-14 * terms, _ROUNDING * terms)).all()
        )

    def derived(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What another module works out from this window, made once for each key."""
        if key not in self._derived:
            if len(self._derived) >= _KEPT_DERIVED:
                self._derived.clear()
            self._derived[key] = make()
        return self._derived[key]

    def reference(self, ts: Floats) -> Floats:
        """The noise-free path, (n, m). Past the horizon it is held at its end."""
        if self.steady:
            return np.zeros((len(ts), self.size))
        return self.mesh.path_at(self.path, np.minimum(ts, self.horizon))

    @cached_property
    def dense(self) -> Mesh:
        """A mesh fine enough to search along for the moment of an event."""
        early = self.horizon * 4.0 ** -np.arange(3, 15)
        return self.mesh.with_edges(np.r_[early, np.linspace(0, self.horizon, 33)])

    @cached_property
    def along(self) -> Coefficients:
        """The coefficients at the nodes of `mesh` or, from rest, at the start alone."""
        if self.steady or self.lost:
            return self.start
        return self.dynamics.coefficients(self.mesh.ts, self.x0 + self.path)

    def average(self, values: Floats) -> Floats:
        """Over time, of something that was worked out from `along`."""
        if len(values) == 1:
            return values[0]
        return np.tensordot(self.mesh.weights / self.horizon, values, 1)

    @cached_property
    def paces(self) -> Paces:
        rows, columns = self.structure.uses.entries
        jacobians, least = self.along.jacobian, 1 / self.horizon
        own = jacobians[:, rows == columns]
        decays = np.maximum(-self.average(own), 0)
        eigenvalues, rest = own, own + decays
        if not self.structure.uncoupled:
            some = np.linspace(0, len(jacobians) - 1, min(_SPECTRA, len(jacobians))).astype(int)
            matrices = self.structure.uses.dense(jacobians[some])
            eigenvalues, rest = np.linalg.eigvals([matrices, matrices + np.diag(decays)])
            eigenvalues = np.take_along_axis(eigenvalues, np.abs(eigenvalues.real).argsort(1), 1)
        return Paces(
            max(np.abs(eigenvalues).max(), least),
            max(np.abs(eigenvalues.real).max(0).min(), least),
            max(np.abs(eigenvalues).max(0).min(), least),
            max(np.abs(rest).max(), least),
            decays,
        )

    @cached_property
    def covariance(self) -> Floats:
        """Of X(T) at ε = 1, roughly: for the linearised SDE with its coefficients averaged.

        It sets scales and first trials. It is (m,) for independent coordinates, and else (m, m).
        """
        structure, horizon = self.structure, self.horizon
        if structure.uncoupled:
            decays = self.paces.decays
            rates = decays + (decays if structure.diagonal else decays[:, None])
            rates = np.maximum(rates, 1e-9 / horizon)
            noise = self.along.variance if structure.diagonal else self.along.covariance
            return self.average(noise) * -np.expm1(-rates * horizon) / rates
        matrix = structure.uses.dense(self.average(self.along.jacobian))
        identity, half = np.eye(self.size), horizon / 2 ** (_DOUBLINGS + 1)
        matrix -= identity * max(np.linalg.eigvals(matrix).real.max() - 2 / horizon, 0)
        # The trapezoid rule, which is exact for a stationary covariance at any step.
        inverse = np.linalg.inv(identity - half * matrix)
        carry = 2 * inverse - identity
        result = 2 * half * inverse @ self.average(self.along.covariance) @ inverse.T
        for _ in range(_DOUBLINGS):
            carry, result = carry @ carry, result + carry @ result @ carry.T
        return result

    def variance_along(self, directions: Floats) -> Floats:
        """cᵀΣc for each row c, with that covariance Σ."""
        if self.covariance.ndim == 1:
            return directions**2 @ self.covariance
        return np.abs(((directions @ self.covariance) * directions).sum(1))

    @cached_property
    def spread(self) -> Floats:
        """How far each coordinate moves for an action of ½: 0 if the linearisation cannot tell."""
        variance = self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()
        return np.sqrt(np.abs(variance))

    @cached_property
    def unforced(self) -> Bools:
        """The coordinates that take part in a direction that at some time has no noise."""
        variance = self.along.variance
        weak = (variance <= 1e-24 * variance.max(0)).any(0)
        if self.structure.diagonal:
            return weak
        some = slice(None, None, -(-len(variance) // 32))
        rows = self.along.noise[some] / np.sqrt(np.where(variance > 0, variance, 1))[some, :, None]
        values, vectors = np.linalg.eigh(rows @ rows.mT)
        return weak | (((values < 1e-7)[:, None] * vectors**2).sum(2) > 1e-12).any(0)
