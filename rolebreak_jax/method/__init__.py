"""The Role-Break detector: balances, the faithful role, the linear probe and its artifact."""

from rolebreak_jax.method.artifact import load_probe, save_probe
from rolebreak_jax.method.compatibility import check_compatible
from rolebreak_jax.method.info import ProbeInfo
from rolebreak_jax.method.probe import Probe, explain, fit_probe, predict
from rolebreak_jax.method.role import Role, fit_role, ilr, role_break

__all__ = [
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
