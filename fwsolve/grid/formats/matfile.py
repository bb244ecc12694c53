"""Reading a MATPOWER case from MATLAB's binary format."""

import io

from fwsolve.errors import InputError


def read_mat(name: str, data: bytes) -> dict[str, object]:
    """Return the struct `mpc`, or else the only struct that is a case, or else loose tables."""
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(
            f"{name} is not a readable MAT-file ({error}). Save it with MATLAB's -v7 option."
        ) from None
    cases = {
        key: value for key, value in variables.items() if isinstance(value, dict) and "bus" in value
    }
    if "mpc" in cases:
        return cases["mpc"]
    if len(cases) > 1:
        raise InputError(f"{name} holds several cases ({', '.join(cases)}). Call one of them mpc.")
    return next(iter(cases.values()), {"version": "1", **variables})
