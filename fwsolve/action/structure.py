"""What can be read from an SDE's program, whatever its start and horizon."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.sde.trace import sparsity
from fwsolve.sde.trace.intervals import Interval, all_ranges
from fwsolve.sde.trace.program import STATE, TIME, Program, Traced, reached_from

_LARGE = 24  # coordinates, above which it pays to look for the zeros of constant matrices


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of an (m, m) matrix that may be nonzero.

    Columns of one colour share no row, so one directional derivative gives them all (Curtis,
    Powell and Reid, On the estimation of sparse Jacobian matrices, 1974).
    """

    mask: Bools

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        rows, columns = np.nonzero(self.mask)
        return rows, columns

    @cached_property
    def squared(self) -> "Pattern":
        """The pattern of AᵀA."""
        ones = self.mask.astype(np.float32)
        return Pattern(ones.T @ ones > 0)

    @cached_property
    def colours(self) -> Ints:
        return sparsity.colours(self.squared.mask)

    @cached_property
    def seeds(self) -> Floats:
        """The directions to differentiate in, (colours, m)."""
        return 1.0 * (self.colours == np.arange(self.colours.max() + 1)[:, None])

    @cached_property
    def places_in_square(self) -> tuple[Ints, Ints]:
        """Where each of `entries`, and its mirror image, comes among those of `squared`."""
        (rows, columns), flat = self.entries, np.flatnonzero(self.squared.mask)
        size = len(self.mask)
        return flat.searchsorted(rows * size + columns), flat.searchsorted(columns * size + rows)

    def dense(self, values: Floats) -> Floats:
        """From (..., entries) to (..., m, m)."""
        matrix = np.zeros(values.shape[:-1] + self.mask.shape)
        matrix[..., *self.entries] = values
        return matrix


@dataclass(frozen=True, eq=False)
class Structure:
    program: Program
    uses: Pattern  # row i: the coordinates that bᵢ or σᵢ depend on, and i itself
    time_free: bool

    @cached_property
    def key(self) -> tuple[str, str]:
        return self.program.key, hashlib.sha256(self.uses.mask.tobytes()).hexdigest()

    @property
    def size(self) -> int:
        return self.program.shapes[STATE][0]

    @property
    def noises(self) -> int:
        return self.program.shapes[self.program.results[1]][-1]

    @property
    def diagonal(self) -> bool:
        """Whether each coordinate has a noise of its own."""
        return len(self.program.shapes[self.program.results[1]]) == 1

    @cached_property
    def additive(self) -> bool:
        """Whether σ is the same for all x."""
        return sparsity.degrees(self.program)[1] == sparsity.CONSTANT

    @cached_property
    def linear(self) -> bool:
        """Whether paths are affine in the noise, so that X is Gaussian."""
        return self.additive and sparsity.degrees(self.program)[0] <= sparsity.AFFINE

    @cached_property
    def uncoupled(self) -> bool:
        """Whether no coordinate's coefficients depend on another. Noises may still be shared."""
        return len(self.uses.entries[0]) == self.size

    @cached_property
    def coupling(self) -> Pattern:
        """The pattern of ∂²H/∂p∂x. A shared noise couples all that it drives."""
        if self.diagonal:
            return self.uses
        return Pattern(np.ones_like(self.uses.mask))

    @cached_property
    def mixing(self) -> tuple[int, int] | None:
        """The slots of s (m, 1) and of a constant F (m, k), if σ = s·F as for correlated farms."""
        program = self.program
        varying = reached_from(program, TIME, STATE)
        full = program.shapes[program.results[1]]
        for step in program.steps:
            if step.name == "mul" and step.outputs == program.results[1:] and not self.diagonal:
                for scale, matrix in (step.inputs, step.inputs[::-1]):
                    fits = (
                        program.shapes[scale] == (self.size, 1) and program.shapes[matrix] == full
                    )
                    if fits and matrix not in varying:
                        return scale, matrix
        return None

    @cached_property
    def mixed_program(self) -> Program:
        """With the results b, s and F if there is a `mixing`, and otherwise as it is."""
        if not self.mixing:
            return self.program
        results = self.program.results[0], *self.mixing
        return replace(self.program, results=results, key=f"{self.program.key} mixed")


def everywhere(size: int) -> tuple[Interval, Interval]:
    """All times from 0 on, and all states."""
    endless = np.full((size, 1), np.inf)
    return Interval(np.zeros(1), endless[0]), Interval(-endless, endless)


def structure_of(traced: Traced) -> Structure:
    program = traced.program
    (size,), timed = program.shapes[STATE], sparsity.time_terms(program)
    sparse = size > _LARGE and any(step.name == "dot_general" for step in program.steps)
    if not (timed or sparse):
        return _plain_structure(program, True)
    values = all_ranges(traced, *everywhere(size))
    # A forcing whose amplitude is 0 is no forcing.
    time_free = all((values[slot].low == values[slot].high).all() for slot in timed)
    if not sparse:
        return _plain_structure(program, time_free)
    zero = {slot: value.largest[..., 0] == 0 for slot, value in values.items()}
    return Structure(program, _uses(program, zero), time_free)


@lru_cache(maxsize=256)
def _plain_structure(program: Program, time_free: bool) -> Structure:
    return Structure(program, _uses(program, {}), time_free)


def _uses(program: Program, zero: dict[int, Bools]) -> Pattern:
    drift, noise = sparsity.dependence(program, zero)
    size = len(drift)
    return Pattern(drift | noise.reshape(size, -1, size).any(1) | np.eye(size, dtype=bool))
