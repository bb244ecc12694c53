"""What all figures share: colours, line styles, axes, and users' text."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwsolve.errors import InputError

# Okabe and Ito's palette. Each kind also has its own dashes, so that none relies on colour alone.
COLOURS = {
    "deterministic": "#777777",
    "current": "#56B4E9",
    "lower_bound": "#009E73",
    "taylor": "#D55E00",
    "first_order": "#0072B2",
    "temperature": "#000000",
}
DASHES: dict[str, str | tuple[int, tuple[float, ...]]] = {
    "deterministic": (0, (8, 2)),
    "current": (0, (1, 1.2)),
    "lower_bound": (0, (5, 1.5, 1, 1.5)),
    "taylor": (0, (4, 1.5)),
    "first_order": (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    "temperature": "solid",
}
TITLES = {
    "deterministic": "deterministic",
    "current": "current",
    "lower_bound": "lower bound",
    "taylor": "Taylor heuristic",
    "first_order": "first order",
    "temperature": "temperature (exact)",
}
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # for farms and lines
UNSAFE = "#D55E00"
SIZE = (6.4, 4.2)  # inches


def line_style(kind: str, label: str | None = None) -> dict[str, Any]:
    """Keywords of `Axes.plot` for one kind of rate or region, its legend entry included."""
    return {"color": COLOURS[kind], "linestyle": DASHES[kind], "label": label or TITLES[kind]}


def plain(text: object) -> str:
    """Users' text as matplotlib must get it to show it as written, in a legend too."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
    # A legend skips any label that starts with an underscore.
    padding = " " if shown.startswith("_") else ""
    return padding + shown.replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The caller's axes, or those of a new pyplot figure, which shows in a notebook or a window."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {ax!r:.60}.")
    return ax


def offscreen(size: tuple[float, float] = SIZE) -> Figure:
    """A figure for a command to save. It needs no display, and pyplot never hears of it."""
    return Figure(figsize=size, layout="constrained")
