from dataclasses import replace

import numpy as np
import pytest

import fwsolve as fw
from fwsolve.taylor import curves


@pytest.mark.parametrize(
    ("route", "shown"), [(fw.Route.REFINING, "above 7 (local)"), (fw.Route.BOUND, "above 7")]
)
def test_a_bound_from_local_solves_is_marked(route, shown, monkeypatch):
    def only_bounded(sde, lines, **options):
        found = fw.decay_rates(sde, lines, **options)
        changes = {"rate": 7.0, "error": np.inf, "status": fw.Status.ABOVE, "route": route}
        bounds = {name: np.full(len(lines), value) for name, value in changes.items()}
        exact = replace(found["temperature"], **bounds)
        return fw.DecayRates(found._results | {"temperature": exact})

    monkeypatch.setattr(curves, "decay_rates", only_bounded)
    sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
    with pytest.warns(fw.ConvergenceWarning):
        found = fw.taylor_accuracy(sde, lines, horizon=1, taus=[0.5])
    assert found._shown().columns["exact"] == [shown]
