"""Role-Break: detect a vision-language model's hallucinated tokens from its attention heads."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Resolved on first use, so that the pure functions load without transformers or datasets.
_MODULE_OF = {
    "RoleBreakError": "errors",
    "ilr": "detector",
    "fit_role": "detector",
    "role_break": "detector",
    "fit_probe": "detector",
    "predict": "detector",
    "explain": "detector",
    "save_probe": "detector",
    "load_probe": "detector",
    "load_model": "models.loading",
    "trace": "extraction.tracing",
    "generate": "extraction.tracing",
    "load_features": "extraction.features",
    "find_mentions": "data.chair",
    "detect": "detection.api",
    "stream": "detection.api",
    "pool_attention": "models.allocation",
}
__all__ = list(_MODULE_OF)

if TYPE_CHECKING:
    from rolebreak_jax.data.chair import find_mentions as find_mentions
    from rolebreak_jax.detection.api import detect as detect
    from rolebreak_jax.detection.api import stream as stream
    from rolebreak_jax.detector import explain as explain
    from rolebreak_jax.detector import fit_probe as fit_probe
    from rolebreak_jax.detector import fit_role as fit_role
    from rolebreak_jax.detector import ilr as ilr
    from rolebreak_jax.detector import load_probe as load_probe
    from rolebreak_jax.detector import predict as predict
    from rolebreak_jax.detector import role_break as role_break
    from rolebreak_jax.detector import save_probe as save_probe
    from rolebreak_jax.errors import RoleBreakError as RoleBreakError
    from rolebreak_jax.extraction.features import load_features as load_features
    from rolebreak_jax.extraction.tracing import generate as generate
    from rolebreak_jax.extraction.tracing import trace as trace
    from rolebreak_jax.models.allocation import pool_attention as pool_attention
    from rolebreak_jax.models.loading import load_model as load_model


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
