"""A study, and what runs on it.

`file/` parses the study's files, `model/` applies them to the grid, and `load` joins the two in a
`study`. `values` changes its keys, as a sweep does. Each command has a module that runs on a study:
`exposure` for the rates, `probability`, `limits`, `region` with its `controls`, and `opf`, which
finds each of its `dispatches` by `safe_dispatch` and keeps it safe after outages by `security`.
`shared_limits` has the intervals for a target on the probability that any line overloads.
"""

from fwsolve.study.load import EXAMPLES, load_study, template
from fwsolve.study.study import Study

__all__ = ["EXAMPLES", "Study", "load_study", "template"]
