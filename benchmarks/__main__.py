"""Run the benchmarks, or those named, and print their tables as Markdown."""

import importlib
import os
import platform
import sys
from importlib.metadata import version

BENCHMARKS = (
    "against_ipopt",
    "commands",
    "scale",
    "outages",
    "hard",
    "textbook",
    "sampling",
    "accuracy",
    "net",
    "conductors",
)

names = sys.argv[1:] or BENCHMARKS
if not set(names) <= set(BENCHMARKS):
    sys.exit(f"Choose among: {', '.join(BENCHMARKS)}")
print(
    f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
    f"JAX {version('jax')}, CasADi {version('casadi')}"
)
for name in names:
    print(f"\n## {name}\n\n{importlib.import_module(f'benchmarks.{name}').run()}", flush=True)
