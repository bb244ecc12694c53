from dataclasses import replace

import numpy as np
import pytest

from fwsolve.overload import rates
from fwsolve.status import Status
from fwsolve.taylor import leader


@pytest.fixture
def spoil(monkeypatch):
    """Make the temperature solves for which `where(flow, tau)` holds end with another status."""

    def spoil(where, status, error):
        real = rates.solve

        def solve(kind, sde, lines, *rest, **options):
            solved = real(kind, sde, lines, *rest, **options)
            spoilt = where(lines.flow, lines.tau) & (lines.tau > 0) & (kind == "temperature")
            for row in np.flatnonzero(spoilt):
                found = solved.best(row)
                rate = np.nan if status == "failed" else found.rate
                changes = {"rate": rate, "error": error, "reason": "spoilt"}
                solved.keep(row, replace(found, status=Status(status), **changes))
            return solved

        for module in (rates, leader):
            monkeypatch.setattr(module, "solve", solve)

    return spoil
