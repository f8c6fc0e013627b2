"""Checks that a probe is applied to the model and prompt format that it was trained for."""

import json
from collections.abc import Mapping
from typing import Any

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.probe import Probe


def check_compatible(probe: Probe, model: Mapping[str, Any], prompt: Mapping[str, Any]) -> None:
    """Raises `RoleBreakError` unless the probe was trained for this model and prompt format.

    Args:
      probe: if it has no `info`, only its numbers of layers and heads can be checked.
      model: the model's description, as in a feature store's manifest.
      prompt: the prompt format's description, as in a feature store's manifest.
    """
    info = probe.info
    if info and any(info.model.get(key) != model.get(key) for key in ("family", "fingerprint")):
        raise RoleBreakError(
            f"This probe was trained for {_describe(info.model)}, not for {_describe(model)}. "
            "Heads play other roles in another model: train a probe on this one."
        )
    layers, heads, _ = probe.weights.shape
    offered = model.get("layers", layers)
    if info and "first_layers" in info.model:
        offered = min(offered, layers)  # Such a probe has no use for the later layers.
    if (offered, model.get("heads", heads)) != (layers, heads):
        raise RoleBreakError(
            f"This probe reads {layers} layers of {heads} heads, but {_describe(model)} has "
            f"{model.get('layers')} layers of {model.get('heads')}."
        )
    # Saving a probe turns tuples into lists, so both descriptions are compared as JSON.
    if info and (found := _differences(*json.loads(json.dumps([info.prompt, dict(prompt)])))):
        raise RoleBreakError(
            f"This probe was trained with another prompt format ({'; '.join(found)}). "
            "Use the probe's settings, or train a probe with these."
        )
    # An earlier release recorded no digest of the token ids, and its probes stay valid.
    digests = {about.get("tokenizer") for about in (info.model, model)} if info else set()
    if len(digests - {None}) > 1:
        raise RoleBreakError(
            "This probe was trained on other token ids. The weights and the prompt are the same, "
            "but this checkpoint's tokenizer splits the prompt differently. A copy that lacks "
            "tokenizer.json does that: use the same tokenizer files."
        )


def _describe(model: Mapping[str, Any]) -> str:
    commit = f"@{model['commit']}" if "commit" in model else ""
    return (
        f"{model.get('name', 'a model')}{commit} "
        f"(family {model.get('family')}, fingerprint {model.get('fingerprint')})"
    )


def _differences(trained: Any, given: Any, path: tuple[str, ...] = ()) -> list[str]:
    if isinstance(trained, dict) and isinstance(given, dict):
        keys = sorted(trained.keys() | given.keys())
        return [d for k in keys for d in _differences(trained.get(k), given.get(k), (*path, k))]
    return [] if trained == given else [f"{'.'.join(path)}: {trained!r:.400}, not {given!r:.400}"]
