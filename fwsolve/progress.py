"""Telling the caller how far a long computation has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # called with the work done and the total
