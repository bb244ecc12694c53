"""The states along any path: against time, and in a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fwsolve.action.path import Path
from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.plot import style
from fwsolve.sde.trace.tracing import concrete
from fwsolve.table import first_few, rate_text

Coordinates = Sequence[int | str]

_GRID = 48  # points along each side, at which the drift is taken for its streamlines
_MARGIN = 0.2  # about the paths, as a share of their extent
_FLAT = 1e-2  # a path that moves less than this share of the other side, along one side, is flat


def path_against_time(
    path: Path, *, coordinates: Coordinates | None = None, ax: Axes | None = None
) -> Axes:
    """Each coordinate of a path against time. More than six make a space-time picture.

    Args:
        path: A result of `minimize_action`, or any other `Path`.
        coordinates: Those to draw; by default all. Each is a position in the flattened state,
            from 0, or the name of a column of `path.to_pandas()`.
        ax: The axes to draw on, which are returned. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> path = fw.minimize_action(fw.ou(0, gamma=1, volatility=1), fw.Endpoint([1]), horizon=1)
        >>> fw.plot.path_against_time(path).get_title()
        'Most likely path, rate 1.157'
    """
    names = _checked(path).sde._layout.names
    chosen = _positions(range(len(names)) if coordinates is None else coordinates, names)
    labels, states = [style.plain(names[index]) for index in chosen], path._states[:, chosen]
    ax = style.axes(ax)
    if len(chosen) > len(style.SERIES) and len(path.ts) > 1:
        _space_time(ax, path.ts, states, labels)
    else:
        for index, label in enumerate(labels):
            colour = style.SERIES[index % len(style.SERIES)]
            ax.plot(path.ts, states[:, index], color=colour, label=label, **_look(path))
        ax.set_ylabel(labels[0] if len(labels) == 1 else "state")
        if 1 < len(labels) <= len(style.SERIES):
            ax.legend(frameon=False, fontsize="small")
    ax.set(xlabel="time", title=_title(path))
    return ax


def path_in_plane(
    paths: Path | Sequence[Path], *, coordinates: Coordinates = (0, 1), ax: Axes | None = None
) -> Axes:
    """One path or several in the plane of two coordinates, over the streamlines of the drift.

    The streamlines are those of the first path's SDE at t = 0, with any other coordinates at x0.
    A dot marks each path's start, and a cross its end.

    Args:
        paths: A `Path`, or several, such as `[path, *path.other_minima]`.
        coordinates: The horizontal and the vertical one, as for `path_against_time`.
        ax: The axes to draw on, which are returned. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> sde = fw.ou([0, 0], gamma=[1, 3], volatility=1)
        >>> path = fw.minimize_action(sde, fw.Endpoint([1, 1]), horizon=1)
        >>> fw.plot.path_in_plane(path).get_ylabel()
        'x2'
    """
    given = [_checked(one) for one in (paths if isinstance(paths, list | tuple) else [paths])]
    if not given:
        raise InputError("paths is empty. Give one path or more.")
    names = given[0].sde._layout.names
    if any(one.sde._layout.names != names for one in given):
        raise InputError("The paths must all have the same coordinates.")
    if len(names) < 2:
        raise InputError("A plane needs two coordinates. For one, use fw.plot.path_against_time.")
    pair = _positions(coordinates, names)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"coordinates must be two different ones, not {coordinates!r:.60}.")
    ax = style.axes(ax)
    curves = [one._states[:, pair] for one in given]
    _streamlines(ax, given[0], pair, np.vstack([given[0].sde._start[pair], *curves]))
    for index, (one, curve) in enumerate(zip(given, curves, strict=True)):
        colour = style.SERIES[index % len(style.SERIES)]
        ax.plot(*curve.T, color=colour, linewidth=2, label=f"rate {_rate(one)}", **_look(one))
        ax.plot(*curve[:1].T, "o", *curve[-1:].T, "X", color="black")
    if len(given) > 1:
        ax.legend(fontsize="small")
    else:
        ax.set_title(_title(given[0]))
    ax.set(xlabel=style.plain(names[pair[0]]), ylabel=style.plain(names[pair[1]]))
    return ax


def _checked(path: object) -> Path:
    if not isinstance(path, Path):
        raise InputError(f"Expected a path, as from fw.minimize_action, not {path!r:.60}.")
    return path


def _positions(coordinates: Coordinates, names: list[str]) -> list[int]:
    positions = []
    for one in [coordinates] if np.isscalar(coordinates) else coordinates:
        if isinstance(one, str) and one in names:
            positions.append(names.index(one))
        elif isinstance(one, int | np.integer) and -len(names) <= one < len(names):
            positions.append(int(one) % len(names))
        else:
            raise InputError(
                f"There is no coordinate {one!r:.60}. Give a position from 0 to {len(names) - 1}, "
                f"or a name: {first_few(names)}."
            )
    if not positions:
        raise InputError("coordinates is empty. Give one or more.")
    return positions


def _rate(path: Path) -> str:
    return rate_text(concrete(path.rate), path.error, path.status, 4, local=path.local)


def _title(path: Path) -> str:
    what = "Most likely path" if path.converged else "Best path found"
    return f"{what if len(path.ts) else 'No path'}, rate {_rate(path)}"


def _look(path: Path) -> dict[str, Any]:
    """A path that did not converge must not look like one that did."""
    return {"linestyle": "-" if path.converged else ":", "marker": "o" * (len(path.ts) == 1)}


def _space_time(ax: Axes, ts: Floats, states: Floats, labels: list[str]) -> None:
    """Time across and a row for each coordinate. States of both signs get white for 0."""
    largest = np.abs(states).max()
    colours: dict[str, Any] = {"cmap": "viridis"}
    if min(states.max(), -states.min()) > _FLAT * largest:
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    edges = np.r_[ts[0], (ts[1:] + ts[:-1]) / 2, ts[-1]]
    rows = np.arange(len(labels) + 1) - 0.5
    picture = ax.pcolormesh(edges, rows, states.T, rasterized=True, **colours)
    ax.figure.colorbar(picture, ax=ax, label="state")
    by_row = dict(enumerate(labels))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda row, _: by_row.get(row, "")))
    ax.set_ylabel("coordinate")


def _streamlines(ax: Axes, path: Path, pair: list[int], points: Floats) -> None:
    """Of the drift, in a box about the points (n, 2)."""
    extent = np.ptp(points, axis=0)
    extent = np.where(extent > _FLAT * extent.max(), extent, 0)
    # A side that the paths hardly move along takes the noise's own scale, or the other side's.
    spread = path._window.spread[pair] * np.sqrt(2 * np.nan_to_num(path._found.rate, posinf=0))
    extent = np.where(extent > 0, extent, np.maximum(spread, np.ptp(points, axis=0)))
    extent = np.where(extent > 0, extent, extent.max() or 1)
    middle, half = (points.min(0) + points.max(0)) / 2, (0.5 + _MARGIN) * extent
    across, up = np.linspace(middle - half, middle + half, _GRID).T
    states = np.tile(path.sde._start, (_GRID**2, 1))
    states[:, pair] = np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)
    drift = path._window.dynamics.coefficients(np.zeros(len(states)), states).drift[:, pair]
    u, v = np.ma.masked_invalid(drift.T.reshape(2, _GRID, _GRID))
    ax.streamplot(across, up, u, v, color="0.75", linewidth=0.7, arrowsize=0.8, zorder=1)
