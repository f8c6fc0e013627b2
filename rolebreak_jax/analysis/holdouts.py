"""Measures probes on the main table's splits, skipping any that would not fit in memory."""

import math
import os

from rolebreak_jax.analysis.study import Section, Study, Variant
from rolebreak_jax.engine.channels import WIDE_CHANNELS
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.wide_linear import probe_bytes


def measure_on_holdouts(
    study: Study, title: str, methods: dict[str, tuple[str, Method]]
) -> Section:
    variants = {
        name: Variant(label, method, study.holdouts, _too_large(study, method))
        for name, (label, method) in methods.items()
    }
    return study.measure(title, variants)


def _too_large(study: Study, method: Method) -> str | None:
    """Says why a probe would not fit in memory, as running out would kill the process silently."""
    shapes = study.features.manifest.channels
    width = sum(math.prod(shapes[name]) for name in method.channels if name in shapes)
    rows = max(len(split.train) + len(split.test) for split in study.holdouts)
    needed = probe_bytes(rows, width, on_disk=any(n in WIDE_CHANNELS for n in method.channels))
    if needed <= (memory := _host_memory()):
        return None
    return (
        f"Its probe needs about {needed / 1e9:.3g} GB, and this machine has {memory / 1e9:.3g}. "
        "Run `rolebreak analyze --only=channel_choice` on a larger one."
    )


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
