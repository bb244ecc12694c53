"""Loading a study from a file or by the name of a bundled example."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.grid import Grid, read_grid
from fwsolve.grid.formats.locate import locate_case
from fwsolve.reading.origin import Origin, suggestion
from fwsolve.study.file.settings import read_settings
from fwsolve.study.model.branches import branch_settings
from fwsolve.study.model.farms import build_farms
from fwsolve.study.model.sites import blamed_on, find_sites
from fwsolve.study.study import Source, Study, build_study
from fwsolve.study.values import changed, extremes, read_axes

EXAMPLES = ("ieee14", "ieee14-wind", "ieee118", "ieee118-wind", "rts-wind")

_BUNDLED = Path(__file__).parent / "examples"


def template() -> str:
    """The text of a commented study to start from. It runs as written."""
    return (_BUNDLED / "template.toml").read_text(encoding="utf-8")


def load_study(path_or_example: str | os.PathLike[str]) -> Study:
    """Read and check a study, with its case and the other files that it names.

    Args:
        path_or_example: a TOML file, or the name of a bundled example, such as "ieee14".

    Returns:
        The study at its operating point, which takes an OPF if it has a [dispatch] table.

    Raises:
        InputError: for any mistake. The message names the file and the line.

    >>> load_study("ieee14")
    <Study ieee14: 2 injections, 19 lines>
    """
    path = _locate(path_or_example)
    settings, sweep = read_settings(path)
    options = settings.options
    with blamed_on(options, "case"):
        case_path = locate_case(options.case, path.parent)
        case = read_grid(case_path)
    with case_path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").digest()

    axes = read_axes(sweep, settings, case)
    values = {key: axis for key, (axis, _) in axes.items()}
    source = Source(options.name or path.stem, case, digest, values, _operating_point)
    # The OPF of any other region may need JAX, so every check is made before it.
    needs_rates = options.dispatch is not None and options.dispatch.region != "deterministic"
    plain = options.replaced(
        {"dispatch": {"region": "deterministic"}}, Origin(options.place("dispatch"))
    )
    study = build_study(source, replace(settings, options=plain) if needs_rates else settings)
    for key, (axis, origin) in axes.items():
        for value in extremes(axis) if key != "outage" else ():
            try:
                varied = changed(settings, {key: value}, origin)
                build_farms(varied, find_sites(varied, case), study.grid)
                if key.startswith("weather."):
                    branch_settings(varied, case)
            except InputError as error:
                problem = str(error).removeprefix(f"{origin.place()}: ")
                raise origin.error(f"with {key} = {value!r}, {problem}") from None
    return build_study(source, settings) if needs_rates else study


def _operating_point(study: Study, region: str) -> Grid:
    from fwsolve.study.opf import operating_point  # imports JAX

    return operating_point(study, region)


def _locate(name: str | os.PathLike[str]) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A study is a path or the name of an example, not {name!r:.80}.")
    text = os.fspath(name)
    try:
        path = Path(text).expanduser()
        if path.exists() and not path.is_dir():
            return path
        if text.lower() in EXAMPLES:
            return _BUNDLED / f"{text.lower()}.toml"
        nearby = [file.name for file in path.parent.glob("*.toml")]
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot look for the study {text!r:.200}: {error}.") from None
    advice = suggestion(path.name, (*EXAMPLES, *nearby))
    raise InputError(f"{text!r:.200} is neither a study file nor a bundled example. {advice}")
