"""Parsing the command line, and turning every ending into a message and an exit code.

A command is a module with `configure(parser)` and `run(options) -> Exit`. It imports what is slow,
JAX above all, only inside `run` and only after its input has been checked.
"""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from fwsolve.cli import backtest, fit, init, limits, opf, probability, rates, region, sweep, taylor
from fwsolve.cli.output import Exit, tell
from fwsolve.errors import ConvergenceWarning, InputError, SolveError

_COMMANDS = {
    "rates": rates,
    "taylor": taylor,
    "probability": probability,
    "limits": limits,
    "region": region,
    "opf": opf,
    "sweep": sweep,
    "fit": fit,
    "backtest": backtest,
    "init": init,
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"fwsolve {version('fwsolve')}")
        except PackageNotFoundError:
            print("fwsolve, run from a checkout that is not installed")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fwsolve",
        description="How unlikely a line overload is, and by which path it comes.",
        epilog="Exit codes: 0 done, 2 bad input, 3 a solve did not converge.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            warnings.simplefilter("ignore", ConvergenceWarning)  # each command reports these itself
            code = options.run(options)
        sys.stdout.flush()
    except (InputError, SolveError) as error:
        tell(f"error: {error}")
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.NOT_CONVERGED
    except KeyboardInterrupt:
        tell("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.DONE
    return int(code)
