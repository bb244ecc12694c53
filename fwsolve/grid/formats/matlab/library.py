"""The whitelist: every operator, function and constant that a case file may use."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.grid.formats.matlab.matrices import Matrix, bounded, concatenate, numeric, scalar
from fwsolve.grid.formats.matlab.syntax import Unsupported


def _columns(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# Each in the order in which MATPOWER's function of that name returns them.
COLUMNS = {
    "idx_bus": _columns(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_gen": _columns(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_brch": _columns(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_cost": _columns(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]
    ),
}


def _elementwise(function: Callable[..., ArrayLike], arity: int = 1) -> Callable[..., Matrix]:
    def apply(*values: object) -> Matrix:
        if len(values) != arity:  # NumPy would write into an extra argument
            raise TypeError
        arrays = [numeric(value) for value in values]
        bounded(*np.broadcast_shapes(*(array.shape for array in arrays)))
        return np.asarray(function(*arrays))

    return apply


def _times(left: object, right: object) -> Matrix:
    left, right = numeric(left), numeric(right)
    if 1 in (left.size, right.size):
        return left * right
    bounded(*left.shape, right.shape[1])
    return left @ right


def _filled(value: float, *sizes: object) -> Matrix:
    shape = [length for size in sizes for length in numeric(size).ravel().tolist()] or [1]
    rows, columns = shape * 2 if len(shape) == 1 else shape
    return np.full(bounded(rows, columns), value)


def _axis(dimension: object) -> int:
    return (1, 2).index(scalar(dimension))


def _reduce(function: Callable[..., ArrayLike], value: object, dimension: object = None) -> Matrix:
    matrix = numeric(value)
    if matrix.shape == (0, 0) and dimension is None:
        matrix = matrix.reshape(0, 1)
    default_axis = 1 if matrix.shape[0] == 1 else 0  # along a row vector, or else down the columns
    axis = default_axis if dimension is None else _axis(dimension)
    return np.asarray(function(matrix, axis=axis, keepdims=True))


def _extreme(
    function: np.ufunc, value: object, other: object = None, dimension: object = None
) -> Matrix:
    if other is None or dimension is not None:
        return _reduce(function.reduce, value, dimension)
    return _elementwise(function, 2)(value, other)


def _size(value: Matrix, dimension: object = None) -> int | tuple[int, ...]:
    return value.shape if dimension is None else value.shape[_axis(dimension)]


def _find(value: Matrix, count: object = None) -> Matrix:
    places = 1 + np.flatnonzero(numeric(value).T)  # MATLAB counts down the columns, from 1
    if count is not None:
        places = places[: int(scalar(count))]
    return places[None, :] if value.shape[0] == 1 else places[:, None]


def _repeat(value: Matrix, *sizes: object) -> Matrix:
    counts = _filled(0, *sizes).shape
    bounded(*numeric(value).shape, *counts)
    return np.tile(value, counts)


def _same_text(left: object, right: object) -> ArrayLike:
    if not any(isinstance(value, str) for value in (left, right)):
        raise Unsupported("strcmp needs a string")
    return np.asarray(left, dtype=object) == np.asarray(right, dtype=object)


def _toggle(extension: str, case: dict, action: object) -> object:
    """Keep the switch of one of MATPOWER's extensions where its toggle_* functions do."""
    callbacks = case.get("userfcn", {})
    status = callbacks.get("status", {})
    action = action.lower() if isinstance(action, str) else None
    if action == "status":
        return status.get(extension, 0.0)
    if action not in ("on", "off"):
        raise Unsupported("its second argument must be 'on', 'off' or 'status'")
    status = {**status, extension: np.full((1, 1), float(action == "on"))}
    return {**case, "userfcn": {**callbacks, "status": status}}


OPERATORS: dict[str, Callable[..., object]] = {
    "+": _elementwise(np.add, 2),
    "-": _elementwise(np.subtract, 2),
    ".*": _elementwise(np.multiply, 2),
    "./": _elementwise(np.divide, 2),
    ".^": _elementwise(np.power, 2),
    "*": _times,
    "/": lambda left, right: numeric(left) / scalar(right),
    "^": lambda left, right: np.power(scalar(left), scalar(right)),
    "==": _elementwise(np.equal, 2),
    "~=": _elementwise(np.not_equal, 2),
    "!=": _elementwise(np.not_equal, 2),
    "<": _elementwise(np.less, 2),
    "<=": _elementwise(np.less_equal, 2),
    ">": _elementwise(np.greater, 2),
    ">=": _elementwise(np.greater_equal, 2),
    "&": _elementwise(np.logical_and, 2),
    "|": _elementwise(np.logical_or, 2),
}

FUNCTIONS: dict[str, Callable[..., object]] = {
    **{
        name: _elementwise(getattr(np, name))
        for name in (
            *("abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "log10"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "deg2rad", "rad2deg"),
            *("isinf", "isnan", "isfinite"),
        )
    },
    **{name: partial(_reduce, getattr(np, name)) for name in ("sum", "mean", "any", "all")},
    **{name: partial(_filled, np.inf) for name in ("Inf", "inf")},
    **{name: partial(_filled, np.nan) for name in ("NaN", "nan")},
    **{
        f"toggle_{name}": partial(_toggle, name)
        for name in ("dcline", "iflims", "reserves", "softlims")
    },
    "pi": lambda: np.pi,
    "eps": lambda: np.finfo(float).eps,
    "true": partial(_filled, True),
    "false": partial(_filled, False),
    "zeros": partial(_filled, 0.0),
    "ones": partial(_filled, 1.0),
    "round": _elementwise(lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5)),
    "mod": _elementwise(np.mod, 2),
    "double": numeric,
    "logical": _elementwise(lambda x: x != 0),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "size": _size,
    "numel": lambda value: value.size,
    "length": lambda value: max(value.shape) if value.size else 0,
    "isempty": lambda value: value.size == 0,
    "find": _find,
    "ismember": lambda values, among: np.isin(numeric(values), numeric(among)),
    "repmat": _repeat,
    "vertcat": lambda *blocks: concatenate([[block] for block in blocks]),
    "horzcat": lambda *blocks: concatenate([blocks]),
    "strcmp": _same_text,
    "isfield": lambda struct, name: name in struct.keys(),  # noqa: SIM118 (a string has no keys)
}
