"""Interval arithmetic on a program: the range of every value while the arguments roam boxes.

See Moore, Kearfott and Cloud, Introduction to Interval Analysis (2009). It runs in NumPy, on many
boxes at once along a last axis. A step with no rule, or with an undefined result, gives (−∞, ∞).
The one exception is the root of a negative number, which counts as 0: it marks the edge of a
domain, where the noise has died out. Rounding is not directed, so callers leave a margin.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from fwsolve.arrays import Floats
from fwsolve.compiled import plain_jax
from fwsolve.sde.trace.elements import Move, moves, product_subscripts
from fwsolve.sde.trace.program import Program, Shape, Step, Traced

_HUGE = 1e150  # stands for ∞ in sums of products, where 0 × ∞ must be 0


class Interval(NamedTuple):
    low: Floats
    high: Floats

    @classmethod
    def exactly(cls, value: Floats) -> "Interval":
        return cls(value, value)

    @property
    def largest(self) -> Floats:
        """The greatest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def smallest(self) -> Floats:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)


def ranges(traced: Traced, *arguments: Interval) -> list[Interval]:
    """Bounds on each result. Arguments and results have a last axis for boxes, or of length 1."""
    values = all_ranges(traced, *arguments)
    return [values[slot] for slot in traced.program.results]


@np.errstate(all="ignore")
def all_ranges(traced: Traced, *arguments: Interval) -> dict[int, Interval]:
    """The same for every slot."""
    program = traced.program
    values = dict(enumerate(arguments))
    for slot, value in program.fixed.items():
        values[slot] = _known(np.asarray(value, float))
    for slot, (place, _) in program.numbers.items():
        values[slot] = _known(traced.numbers[place].reshape(program.shapes[slot]))
    moved = moves(program)
    for step in program.steps:
        for position, slot in enumerate(step.outputs):
            shape = program.shapes[slot]
            if step.same_as:
                values[slot] = values[step.same_as[position]]
            elif slot in moved:
                values[slot] = _moved(moved[slot], values, shape)
            else:
                inputs = [values[source] for source in step.inputs]
                result = _through(step, inputs) or _constant(program, step, inputs, position)
                values[slot] = _tidy(result, shape)
    return values


def _known(value: Floats) -> Interval:
    return _tidy(Interval.exactly(value[..., None]), value.shape)


def _tidy(value: Interval, shape: Shape) -> Interval:
    low, high = np.fmax(value.low, -np.inf), np.fmin(value.high, np.inf)  # NaN becomes ±∞
    full = (*shape, max(low.shape[-1], high.shape[-1]))
    if low.shape == high.shape == full:
        return Interval(low, high)
    return Interval(np.broadcast_to(low, full), np.broadcast_to(high, full))


def _moved(move: Move, values: dict[int, Interval], shape: Shape) -> Interval:
    boxes = max(values[slot].low.shape[-1] for slot in move.slots)
    ends = []
    for end in (0, 1):
        parts = [values[slot][end] for slot in move.slots]
        parts = [np.broadcast_to(p, (*p.shape[:-1], boxes)).reshape(-1, boxes) for p in parts]
        picked = np.concatenate(parts)[move.sources]
        if move.targets is not None:
            total = np.zeros((int(np.prod(shape)), boxes))
            np.add.at(total, move.targets, picked)
            picked = total
        ends.append(picked.reshape(*shape, boxes))
    return _tidy(Interval(*ends), shape)


_UNKNOWN = Interval(np.array([-np.inf]), np.array([np.inf]))


def _constant(program: Program, step: Step, inputs: list[Interval], position: int) -> Interval:
    """A step with no rule can still be run, if its inputs are known exactly."""
    exact = all(one.low.shape[-1] == 1 and (one.low == one.high).all() for one in inputs)
    if not exact or "callback" in step.name:
        return _UNKNOWN
    given = zip(step.inputs, inputs, strict=True)
    try:
        with plain_jax():
            result = step.apply([program.fixed.get(s, one.low[..., 0]) for s, one in given])
            return _known(np.asarray(result[position], float))
    except (TypeError, ValueError):  # an input was a whole number, which is a float here
        return _UNKNOWN


def _root(x: Floats) -> Floats:
    return np.sqrt(np.maximum(x, 0))


# Functions that rise with each of their arguments.
_RISING: dict[str, Callable[..., Floats]] = {
    "add": np.add,
    "add_any": np.add,
    "and": np.minimum,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "copy": np.positive,
    "copy_p": np.positive,
    "erf": special.erf,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": special.expit,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.maximum,
    "sign": np.sign,
    "sinh": np.sinh,
    "sqrt": _root,
    "stop_gradient": np.positive,
    "tanh": np.tanh,
}
_FALLING: dict[str, Callable[[Floats], Floats]] = {
    "erfc": special.erfc,
    "neg": np.negative,
    "not": lambda x: 1 - x,
    "rsqrt": lambda x: 1 / _root(x),
}
_EVEN: dict[str, Callable[[Floats], Floats]] = {"abs": np.abs, "cosh": np.cosh, "square": np.square}
_REDUCTIONS: dict[str, Callable[..., Floats]] = {
    "reduce_and": np.min,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_or": np.max,
    "reduce_sum": np.sum,
}
_LOGICAL = ("and", "or", "not", "reduce_and", "reduce_or")


def _through(step: Step, inputs: list[Interval]) -> Interval | None:
    """None if there is no rule."""
    if not inputs:
        return None
    name, first, last = step.name, inputs[0], inputs[-1]
    if name in _LOGICAL and not all(((v.low >= 0) & (v.high <= 1)).all() for v in inputs):
        return None  # these act on the bits of whole numbers
    if name in _RISING:
        return Interval(*(_RISING[name](*ends) for ends in zip(*inputs, strict=True)))
    if name in _FALLING:
        return Interval(_FALLING[name](first.high), _FALLING[name](first.low))
    if name in _EVEN:
        return Interval(_EVEN[name](first.smallest), _EVEN[name](first.largest))
    if name in _REDUCTIONS:
        return Interval(*(_REDUCTIONS[name](end, tuple(step.params["axes"])) for end in first))
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        return _compared(name, first, last)
    if name == "convert_element_type":
        return _converted(first, np.dtype(step.params["new_dtype"]))
    if name == "sub":
        return Interval(first.low - last.high, first.high - last.low)
    if name == "mul":
        return _power(first, 2) if len(set(step.inputs)) == 1 else _product(first, last)
    if name == "div":
        quotient = _product(first, _power(last, -1))
        if step.whole:  # the quotient of whole numbers is cut off
            return Interval(np.floor(quotient.low), np.ceil(quotient.high))
        return quotient
    if name == "integer_pow":
        return _power(first, step.params["y"])
    if name == "pow":
        return _real_power(first, last)
    if name in ("sin", "cos"):
        return _cosine(first, np.pi / 2 if name == "sin" else 0.0)
    if name == "select_n":
        return _selected(first, inputs[1:])
    if name == "dot_general":
        return _dot(step, first, last)
    return _interpolated(*inputs) if name == "interp" else None


def _hull(*values: Floats) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _product(one: Interval, other: Interval) -> Interval:
    corners = (a * b for a in one for b in other)
    return _hull(*(np.where(np.isnan(corner), 0, corner) for corner in corners))  # 0 × ∞


def _power(base: Interval, exponent: int) -> Interval:
    if exponent < 0:
        low, high = _power(base, -exponent)
        straddles = (low < 0) & (high > 0)
        return Interval(
            np.where(straddles | (high == 0), -np.inf, 1 / high),
            np.where(straddles | (low == 0), np.inf, 1 / low),
        )
    low, high = base if exponent % 2 else (base.smallest, base.largest)
    return Interval(low**exponent, high**exponent)


def _real_power(base: Interval, exponent: Interval) -> Interval:
    only = exponent.low.flat[0]
    if only % 1 == 0 and (exponent.low == only).all() and (exponent.high == only).all():
        return _power(base, int(only))
    result = _hull(*(np.maximum(a, 0) ** b for a in base for b in exponent))
    # A negative base is in the domain only if the exponent may be whole.
    unknown = (base.low < 0) & (np.floor(exponent.high) >= exponent.low)
    return Interval(*(np.where(unknown, np.nan, end) for end in result))


def _cosine(angle: Interval, lag: float) -> Interval:
    low, high = ((end - lag) / (2 * np.pi) for end in angle)  # in turns
    ends = _hull(*(np.sin(end) if lag else np.cos(end) for end in angle))
    trough, crest = (np.floor(high + shift) >= low + shift for shift in (0.5, 0.0))
    return Interval(np.where(trough, -1, ends.low), np.where(crest, 1, ends.high))


def _compared(name: str, left: Interval, right: Interval) -> Interval:
    """From whether it surely holds to whether it may. An unbounded side may also be NaN."""
    if name in ("gt", "ge"):
        left, right = right, left
    if name in ("lt", "gt"):
        return Interval(1.0 * (left.high < right.low), 1.0 * (left.low < right.high))
    if name in ("le", "ge"):
        return Interval(1.0 * (left.high <= right.low), 1.0 * (left.low <= right.high))
    may = 1.0 * ((left.low <= right.high) & (right.low <= left.high))
    surely = 1.0 * ((left.high <= right.low) & (right.high <= left.low))
    if left is right:  # x == x fails only for NaN
        surely = 1.0 * (np.isfinite(left.low) | np.isfinite(left.high))
    return Interval(surely, may) if name == "eq" else Interval(1 - may, 1 - surely)


def _converted(value: Interval, dtype: np.dtype) -> Interval:
    if dtype.kind == "b":
        return Interval(1.0 * (value.smallest > 0), 1.0 * (value.largest > 0))
    return value if dtype.kind == "f" else Interval(np.trunc(value.low), np.trunc(value.high))


def _selected(which: Interval, cases: list[Interval]) -> Interval:
    low, high = _UNKNOWN.high, _UNKNOWN.low
    first, last = np.floor(which.low), np.ceil(which.high)
    for index, case in enumerate(cases):
        possible = (first <= index) & (index <= last)
        low = np.minimum(low, np.where(possible, case.low, np.inf))
        high = np.maximum(high, np.where(possible, case.high, -np.inf))
    return Interval(low, high)


def _dot(step: Step, left: Interval, right: Interval) -> Interval:
    """By the positive and negative parts of each side, which is exact if one side is."""
    first, second, result = product_subscripts(step, left.low.ndim - 1, right.low.ndim - 1)

    def most(a: Interval, b: Interval) -> Floats:
        up, down = (0, _HUGE), (-_HUGE, 0)
        pairs = [
            (a.high.clip(*up), b.high.clip(*up)),
            (a.low.clip(*down), b.low.clip(*down)),
            (a.low.clip(*up), b.high.clip(*down)),
            (a.high.clip(*down), b.low.clip(*up)),
        ]
        terms = [np.einsum(x, [*first, ...], y, [*second, ...], [*result, ...]) for x, y in pairs]
        unbounded = np.maximum(terms[0], terms[1]) > np.sqrt(_HUGE)
        return np.where(unbounded, np.inf, sum(terms))

    return Interval(-most(Interval(-left.high, -left.low), right), most(left, right))


def _interpolated(x: Interval, knots: Interval, heights: Interval) -> Interval | None:
    """The extremes lie at the ends of x, or at the knots between them."""
    if any(v.low.shape[-1] > 1 or (v.low != v.high).any() for v in (knots, heights)):
        return None
    places, tables = knots.low[:, 0], heights.low[..., 0]
    if (np.diff(places) < 0).any():
        return None
    between = (x.low[..., None] <= places) & (places <= x.high[..., None])
    lows, highs = [], []
    for table in tables.reshape(-1, len(places)):
        ends = _hull(*(np.interp(end, places, table) for end in x))
        lows.append(np.minimum(ends.low, np.where(between, table, np.inf).min(-1)))
        highs.append(np.maximum(ends.high, np.where(between, table, -np.inf).max(-1)))
    shape = tables.shape[:-1] + x.low.shape
    return Interval(np.reshape(lows, shape), np.reshape(highs, shape))
