"""Role-Break: detect a vision-language model's hallucinated tokens from its attention heads."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Each name is imported on first use, so that the pure functions load without transformers or
# datasets.
_MODULE_OF = {
    "RoleBreakError": "errors",
    "ilr": "method",
    "fit_role": "method",
    "role_break": "method",
    "fit_probe": "method",
    "predict": "method",
    "explain": "method",
    "save_probe": "method",
    "load_probe": "hub",
    "load_model": "models.model",
    "trace": "engine.tracing",
    "generate": "engine.tracing",
    "load_features": "store.features",
    "find_mentions": "data.benchmarks.coco",
    "detect": "detection.api",
    "stream": "detection.api",
    "watch": "interop.watching",
    "pool_attention": "method.sources",
    "evaluate": "experiments.evaluate",
    "Method": "experiments.method",
    "Measurement": "measurements",
    "plot_heads": "report.head_map",
}
__all__ = list(_MODULE_OF)

if TYPE_CHECKING:
    from rolebreak_jax.data.benchmarks.coco import find_mentions as find_mentions
    from rolebreak_jax.detection.api import detect as detect
    from rolebreak_jax.detection.api import stream as stream
    from rolebreak_jax.engine.tracing import generate as generate
    from rolebreak_jax.engine.tracing import trace as trace
    from rolebreak_jax.errors import RoleBreakError as RoleBreakError
    from rolebreak_jax.experiments.evaluate import evaluate as evaluate
    from rolebreak_jax.experiments.method import Method as Method
    from rolebreak_jax.hub import load_probe as load_probe
    from rolebreak_jax.interop.watching import watch as watch
    from rolebreak_jax.measurements import Measurement as Measurement
    from rolebreak_jax.method import explain as explain
    from rolebreak_jax.method import fit_probe as fit_probe
    from rolebreak_jax.method import fit_role as fit_role
    from rolebreak_jax.method import ilr as ilr
    from rolebreak_jax.method import predict as predict
    from rolebreak_jax.method import role_break as role_break
    from rolebreak_jax.method import save_probe as save_probe
    from rolebreak_jax.method.sources import pool_attention as pool_attention
    from rolebreak_jax.models.model import load_model as load_model
    from rolebreak_jax.report.head_map import plot_heads as plot_heads
    from rolebreak_jax.store.features import load_features as load_features


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
