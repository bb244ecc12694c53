"""The mean time to escape from a stable point."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from fwsolve.action import gradients
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.protocol import Event, checked_event
from fwsolve.action.minimize import minimize_action, window_for
from fwsolve.action.path import Path, warn_unconverged
from fwsolve.arrays import Floats, positive
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.probability.escape import saddles
from fwsolve.probability.escape.landscape import Landscape, Margin, NoFormulaError
from fwsolve.probability.results import Outcome
from fwsolve.sde.equation import SDE
from fwsolve.sde.layout import PyTree
from fwsolve.status import Status
from fwsolve.table import Table, Tabular

_LEAST_BARRIER = 4.0  # I/ε, below which an escape is not rare
_MOST_ERROR = 0.35  # relative. Beyond it, the first term of a series says little about the rest.
_NEGLIGIBLE = 12.0  # a way out that is dearer by this many ε adds about 1e-5
_UNKNOWN_PREFACTOR = 10.0  # allowed for, where only the height of a well or a way out is known
_SAME_SADDLE = 0.01  # widths of the well
_ARRIVED = 0.25  # of the way from x0: this near a stable end point, a descent has come to it

_LOW_BARRIER = "the barrier is not much higher than ε"
_OTHER_WAY = "another way out is almost as likely, and has no prefactor"
_OTHER_WELL = "another well, or a slope without end, can hold the process away from the event"
_UNDERDAMPED = "the damping is too weak to keep the well in equilibrium"
_ROUGH_RATE = "ε is too small for the error of the rate"


@dataclass(frozen=True, eq=False, repr=False)
class EscapeTime(Tabular):
    """A mean escape time, kept as its natural logarithm.

    Attributes:
        log_time: NaN unless `converged`.
        status: "converged"; "certain" if x0 is in the event; "unreachable"; "not applicable" if the
            Eyring–Kramers formula does not hold; or "failed" if the rate did not converge.
        reason: Why there is no time; empty if there is one.
        relative_error: An estimate of the formula's error at this ε, over the time.
        path: The most likely path, with the quasipotential as its rate. None if x0 is in the event,
            or is no stable point.
        saddles: Those that the time counts, in the structure of x0, the most used first.
    """

    log_time: float
    status: Outcome
    reason: str = ""
    relative_error: float = math.nan
    path: Path | None = None
    saddles: tuple[PyTree, ...] = ()

    @property
    def time(self) -> float:
        """In the SDE's unit of time. It is ∞ above about 1e308, where `log_time` goes on."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_time))

    @property
    def converged(self) -> bool:
        """Whether `time` is the mean escape time, within `relative_error`."""
        return self.status in (Outcome.CONVERGED, Outcome.CERTAIN, Outcome.UNREACHABLE)

    @property
    def rate(self) -> float:
        """I, as in exp(I/ε), which may be known when the time is not. NaN unless it converged."""
        if self.path is None:
            return 0.0 if self.converged else math.nan
        return self.path.rate if self.path.converged else math.nan

    def _shown(self) -> Table:
        cells = {
            "mean time": _time_text(self.log_time),
            "error": f"{self.relative_error:.1%}" if self.relative_error > 0 else "",
            "rate": "" if self.path is None else self.path._text,
            "status": self.status,
            "reason": self.reason,
        }
        return Table({name: [cell] for name, cell in cells.items() if cell})

    def _data(self) -> Table:
        names = ("time", "log_time", "relative_error", "rate", "status", "reason")
        return Table({name: [getattr(self, name)] for name in names})


def _time_text(log_time: float) -> str:
    if not math.isfinite(log_time):
        return {math.inf: "∞", -math.inf: "0"}.get(log_time, "")
    if log_time < math.log(1e300):
        return f"{math.exp(log_time):.3g}"
    exponent, fraction = divmod(log_time / math.log(10), 1)
    return f"{10**fraction:.3g}e+{exponent:.0f}"


def mean_escape_time(sde: SDE, event: Event, *, epsilon: float) -> EscapeTime:
    """The mean time from the stable point x0 to an event, by the Eyring–Kramers formula:

        T = (2π/λ) √(|det J(saddle)| / |det J(x0)|) exp(I/ε),

    for the quasipotential I, the drift's Jacobian J, and its positive eigenvalue λ at the saddle.
    The rates 1/T over several saddles add. An event that begins at the saddle takes half the time.

    The formula needs constant noise and a drift −M∇V with a constant matrix M, as in gradient and
    Langevin systems. In one dimension any drift and Itô noise will do, and T gains the factor
    σ(saddle)/σ(x0). Where it does not hold, the result has the rate and the reason, and no time.

    Args:
        sde: An SDE that does not depend on t, with x0 at a stable point.
        event: A `Threshold` at or beyond a saddle, or an `Endpoint`. In more than one dimension
            that must be another stable point, and stands for a small ball about it.
        epsilon: ε.

    Returns:
        The time in the SDE's unit, with its error and status, the path and the saddles.

    Examples:
        >>> well = fw.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 1.0, x0=[-1.0])
        >>> found = fw.mean_escape_time(well, fw.Endpoint([1.0]), epsilon=0.05)
        >>> f"{found.time:.3g}", found.converged
        ('9.79e+04', True)
    """
    window, _ = window_for(sde, math.inf)
    conditions = checked_event(event)._conditions(window, sde._layout, True)
    if conditions.traced.followed or gradients.follows(sde, epsilon, conditions.followed):
        raise InputError("jax.grad cannot follow an escape time. It can follow the quasipotential.")
    epsilon = positive("epsilon", epsilon)
    if conditions.has_memory(0) or not conditions.time_free:
        raise InputError("An escape time needs an event of the state alone, such as a Threshold.")
    if conditions.target is None:
        inside = conditions.terms(0, np.zeros(1), window.x0[None]).values[0, 0] >= 0
    else:
        inside = not conditions.target.any()
    if inside:
        return EscapeTime(-math.inf, Outcome.CERTAIN, relative_error=0.0)
    path = None
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # there is one below
            landscape = Landscape(window, epsilon)
            path = minimize_action(sde, event, horizon=math.inf)
            found = _from_path(landscape, conditions, path, epsilon)
    except NoFormulaError as error:
        found = EscapeTime(math.nan, Outcome.NOT_APPLICABLE, str(error), path=path)
    if not found.converged:
        warn_unconverged("mean_escape_time", found.status, found.reason)
    return found


def _from_path(
    landscape: Landscape, conditions: Conditions, path: Path, epsilon: float
) -> EscapeTime:
    if path.status is Status.UNREACHABLE:
        return EscapeTime(math.inf, Outcome.UNREACHABLE, relative_error=0.0, path=path)
    if not path.converged:
        reason = f"the rate is not known: {path.reason or path.status}"
        return EscapeTime(math.nan, Outcome.FAILED, reason, path=path)
    barrier = path.rate / epsilon
    if barrier < _LEAST_BARRIER:
        raise NoFormulaError(_LOW_BARRIER)
    depleted = depletion(landscape.eigenvalues, barrier)
    if depleted > _MOST_ERROR:
        raise NoFormulaError(_UNDERDAMPED)
    crossings, unexplained = _crossings(landscape, conditions, path, epsilon)
    log_rates = -np.array([one.log_time for one in crossings])
    errors = {
        cause: softmax(log_rates) @ [one.errors[cause] for one in crossings]
        for cause in crossings[0].errors
    }
    errors[saddles.ANHARMONIC] += saddles.well_error(landscape)
    reach = float(np.linalg.norm(crossings[0].saddle))
    other_well = landscape.lowest_other_well(_margin(landscape, conditions), reach)
    errors |= {
        _LOW_BARRIER: 0.5 / barrier,  # the order of the next term, should its parts cancel
        _OTHER_WAY: _UNKNOWN_PREFACTOR * unexplained,
        _OTHER_WELL: _UNKNOWN_PREFACTOR * np.exp(-other_well),
        _UNDERDAMPED: depleted,
        _ROUGH_RATE: path.error / epsilon,
    }
    error = float(sum(errors.values()))
    if not error <= _MOST_ERROR:
        raise NoFormulaError(
            max(errors, key=lambda cause: np.nan_to_num(errors[cause], nan=np.inf))
        )
    tops = [landscape.states(crossings[index].saddle) for index in np.argsort(-log_rates)]
    restored = tuple(map(path.sde._layout.restored, tops))
    return EscapeTime(-float(logsumexp(log_rates)), Outcome.CONVERGED, "", error, path, restored)


def _crossings(
    landscape: Landscape, conditions: Conditions, best: Path, epsilon: float
) -> tuple[list[saddles.Crossing], float]:
    """One for each saddle that matters, and the sum of exp(−ΔI/ε) over other ways out."""

    def along(path: Path) -> saddles.Crossing:
        points = landscape.points(path._states)
        landscape.require_potential(points)
        margin = _margin(landscape, conditions)
        return saddles.crossing(landscape, points, path.rate / epsilon, margin)

    crossings, unexplained = [along(best)], 0.0
    for other in best.other_minima:
        excess = (other.rate - best.rate) / epsilon
        if excess > _NEGLIGIBLE:
            break
        if not other.converged:
            unexplained += math.exp(-max(excess, 0))
            continue
        try:
            found = along(other)
        except NoFormulaError:
            unexplained += math.exp(-excess)
            continue
        if all(np.linalg.norm(found.saddle - one.saddle) > _SAME_SADDLE for one in crossings):
            crossings.append(found)
    return crossings, unexplained


def _margin(landscape: Landscape, conditions: Conditions) -> Margin:
    """The event's own or, for an end point, that of a region that stands for it."""
    if conditions.target is None:
        return lambda ys: conditions.terms(0, np.zeros(len(ys)), landscape.states(ys)).values[:, 0]
    end = landscape.points(landscape.window.x0 + conditions.target)
    if landscape.size == 1:
        return lambda ys: (ys - end) @ np.sign(end)
    rest = landscape.rest_near(end)
    at_rest = rest is not None and np.linalg.norm(rest - end) < 1
    if not (at_rest and np.linalg.eigvalsh(landscape.hessian(end))[0] > 0):
        raise NoFormulaError(
            "in more than one dimension a path never hits one point: end at a stable point, "
            "or use a Threshold"
        )
    radius = _ARRIVED * np.linalg.norm(end)
    return lambda ys: radius - np.linalg.norm(ys - end, axis=1)


def depletion(eigenvalues: Floats, barrier: float) -> float:
    """How far weak damping lowers the rate of escape, roughly.

    If one turn about the well near the barrier's top loses a height δ, the share is of the order of
    exp(−δ/4) (Mel'nikov and Meshkov, J. Chem. Phys. 85, 1986).
    """
    loss = 4 * np.pi * barrier * np.abs(eigenvalues.real / eigenvalues.imag).min()
    return float(np.exp(-loss / 4))
