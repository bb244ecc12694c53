"""The capacity regions by name, and the measures that a target can be on."""

from collections.abc import Collection

from fwsolve.errors import InputError

KINDS = ("deterministic", "current", "lower_bound", "taylor", "temperature")
MEASURES = ("exponent", "probability")
ALL_KINDS = (*KINDS, "probability")  # the last is there only for a study with that measure


def checked_kind(kind: str, allowed: tuple[str, ...] = KINDS) -> str:
    if not isinstance(kind, str) or kind not in allowed:
        raise InputError(f"The region must be one of {', '.join(allowed)}, but is {kind!r:.60}.")
    return kind


def checked_region(region: str, found: Collection[str]) -> str:
    """One of the regions that were `found` for a study."""
    if isinstance(region, str) and region == "probability" and region not in found:
        raise InputError(
            'The probability region needs measure = "probability" at the top of the study file, '
            "or --measure probability."
        )
    return checked_kind(region, tuple(found))
