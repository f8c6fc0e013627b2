"""The paper's detector as pure JAX functions, from attention shares to a probability.

To read the method, take these files in order:

1. `sources.py`: a head's attention is summed into four shares (equation 1).
2. `role.py`: the shares become three balances (equations 4 to 6). Their mean and standard
   deviation on faithful tokens are the head's role (equation 2). A token's residuals from the role
   are what the paper calls Role-Break (equation 7).
3. `probe.py`: a linear probe on all heads' residuals gives the probability (equation 8).
4. `logistic.py`: the loss that trains the probe.

A head's four shares together are its `allocation`, and `coords` are usually its balances.

The other files are not in the paper. `lbfgs.py` minimises the loss. `calibration.py` chooses a
threshold, and `out_of_distribution.py` notices inputs unlike the training data. `artifact.py` and
`orbax_files.py` save a probe, and `record.py` says what it records of its training. `checks.py`
refuses bad input.
"""

from rolebreak_jax.method.artifact import load_probe, save_probe
from rolebreak_jax.method.checks import ConvergenceWarning
from rolebreak_jax.method.probe import Probe, explain, fit_probe, predict
from rolebreak_jax.method.record import ProbeInfo, check_compatible
from rolebreak_jax.method.role import Role, fit_role, ilr, role_break

__all__ = [
    "ConvergenceWarning",
    "Probe",
    "ProbeInfo",
    "Role",
    "check_compatible",
    "explain",
    "fit_probe",
    "fit_role",
    "ilr",
    "load_probe",
    "predict",
    "role_break",
    "save_probe",
]
