"""The most likely path to a line's overload."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.errors import InputError
from fwsolve.overload.results import OverloadPath
from fwsolve.plot import style
from fwsolve.sde.trace.tracing import concrete
from fwsolve.table import rate_text

if TYPE_CHECKING:
    from fwsolve.study import Study

SIZE = (6.4, 7.0)
_LIMIT: dict[str, Any] = {"linestyle": "--", "linewidth": 1.2}
# So that the path fills its axes, a limit or a bound is drawn only if the path goes towards it:
_TOWARDS_LIMIT = 0.5  # by this share of the largest flow,
_TOWARDS_BOUND = 0.1  # or by this share of the way to the bound


def overload_path(
    path: OverloadPath, *, study: "Study | None" = None, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes, Axes]:
    """Injections, flow and temperature against their limits, on three axes.

    Of many injections, those that move the flow most are drawn.

    Args:
        path: One of a result's `paths`.
        study: The one that it came from. The figure is then in MW and hours, names the
            injections, and is in °C if the line has a conductor.
        axes: Three axes to draw on. By default, those of a new figure.

    Returns:
        The axes of the injections, the flow and the temperature.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> path = fw.temperature_rate(sde, lines, horizon=1).paths[0]
        >>> fw.plot.overload_path(path)[0].get_title()
        'Line 0: most likely path to overload, rate 0.4099'
    """
    if not isinstance(path, OverloadPath):
        raise InputError(f"Expected a path such as rates.paths[0], not {path!r:.60}.")
    label, names, limit, rating = str(path.line._names[0]), None, 1.0, None
    if study is not None:
        line = label.partition("|")[0]  # the rest names an outage
        if line not in study.labels or len(study.state_names) != len(path._window.x0):
            raise InputError(f"The path of line {label} does not come from {study!r}.")
        names = study.state_names[: len(study.buses)]
        limit, rating = study.limits[study.labels.index(line)], study.thermal_ratings.get(line)
    top, middle, bottom = _three(axes)
    # A path that did not converge must not look like one that did.
    look: dict[str, Any] = {"linestyle": "-" if path.converged else ":"}
    look["marker"] = "o" if len(path.ts) == 1 else ""

    _injections(top, path, names, look)
    middle.plot(path.ts, limit * path.flow, color="black", **look)
    flows = np.r_[path.flow, path.line.flow]
    far = _TOWARDS_LIMIT * np.abs(flows).max()
    signs = [sign for sign in (1, -1) if (sign * flows).max() > far] or [1]
    for sign in signs:
        entry = "limit" if sign == signs[0] else None
        middle.axhline(sign * limit, color=style.UNSAFE, label=entry, **_LIMIT)
    temperature = rating.celsius(path.temperature) if rating else path.temperature
    bottom.plot(path.ts, temperature, color="black", **look)
    bottom.axhline(
        rating.max_temperature if rating else 1, color=style.UNSAFE, label="limit", **_LIMIT
    )

    rate = rate_text(concrete(path.rate), path.error, path.status, 4, local=path.local)
    what = "most likely path to overload" if path.converged else "best path found"
    top.set_title(f"Line {style.plain(label)}: {what if len(path.ts) else 'no path'}, rate {rate}")
    top.set_ylabel("injection (MW)" if study else "injection x")
    middle.set_ylabel("flow (MW)" if study else "flow / limit")
    bottom.set_ylabel("temperature (°C)" if rating else "temperature rise / allowed")
    bottom.set_xlabel("time (h)" if study else "time")
    for ax in (middle, bottom):
        _legend(ax)
    return top, middle, bottom


def _three(axes: Sequence[Axes] | None) -> list[Axes]:
    if axes is None:
        from matplotlib import pyplot

        return list(pyplot.subplots(3, sharex=True, figsize=SIZE, layout="constrained")[1])
    given = list(np.ravel(np.array(axes, object)))
    if len(given) != 3 or not all(isinstance(ax, Axes) for ax in given):
        raise InputError("axes must be three matplotlib Axes, as from pyplot.subplots(3)[1].")
    return given


def _injections(
    ax: Axes, path: OverloadPath, names: Sequence[str] | None, look: dict[str, Any]
) -> None:
    if not len(path.ts):
        return
    names = names or path.sde._layout.names
    moved = path._states - path._window.x0
    effect = np.abs(moved * path.line.sensitivity[0]).max(0)[: len(names)]
    drawn = np.argsort(-effect, kind="stable")[: len(style.SERIES)]
    bounded = False
    for index, colour in zip(drawn, style.SERIES, strict=False):
        ax.plot(
            path.ts, path._states[:, index], color=colour, label=style.plain(names[index]), **look
        )
        farthest = moved[np.abs(moved[:, index]).argmax(), index]
        lower, upper = noise_walls(path._window)
        wall = upper[index] if farthest > 0 else lower[index]
        if abs(farthest) > _TOWARDS_BOUND * abs(wall):
            ax.axhline(path._window.x0[index] + wall, color=colour, **_LIMIT)
            bounded = True
    if bounded:
        ax.plot([], [], label="bound", color="0.4", **_LIMIT)
    _legend(ax, f"{len(drawn)} of {len(names):,}, by effect" if len(drawn) < len(names) else None)


def _legend(ax: Axes, title: str | None = None) -> None:
    ax.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
