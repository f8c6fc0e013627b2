"""One stage of training: random initial weights, the optimiser, and a loop that can resume."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from absl import logging
from flax import nnx

from rolebreak_jax import progress, storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.nn.layers import ModuleT, is_parameter

_STEPS_BETWEEN_SAVES = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    name: str
    steps: int
    batch_size: int
    learning_rate: float

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise RoleBreakError(f"The {self.name} needs at least one step, not {self.steps}.")


def initialised(module: ModuleT, rng: np.random.Generator) -> ModuleT:
    """The module with random matrices, norms of 1 and biases of 0."""

    def fill(path: jax.tree_util.KeyPath, param: nnx.Param) -> nnx.Variable:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not param.large:
            return param.replace(jnp.full(param.shape, float(name.endswith(".weight"))))
        inputs = np.prod(param.shape[2 if param.layers else 1 :])
        if "embed_tokens" in name or "position_embedding" in name:
            scale = 0.3
        elif any(part in name for part in (".out.", ".fc2.", ".o_proj.", ".down_proj.")):
            scale = 0.3 / np.sqrt(inputs)  # Each block starts close to the identity.
        else:
            scale = 1 / np.sqrt(inputs)
        return param.replace(jnp.asarray(rng.normal(0, scale, param.shape), jnp.float32))

    return jax.tree.map_with_path(fill, module, is_leaf=is_parameter)


def fit(
    loss: Callable[[Any, Any, Any], jax.Array],
    trained: Any,
    frozen: Any,
    rows: Iterator[Any],
    stage: Stage,
    snapshot: Path | None = None,
) -> Iterator[Any]:
    """Trains some modules, and yields them every so often and after the last step.

    Args:
      loss: A function of the trained modules, the frozen ones and a batch.
      trained: A pytree of the modules to train.
      frozen: A pytree of the modules that the loss reads but that do not change.
      rows: An endless stream of pytrees of arrays, which is the same on every run.
      stage: The number of steps, their size and the peak learning rate.
      snapshot: A file that keeps the progress. If it exists, training goes on from there, and ends
        with the same weights as a run that was never interrupted.
    """
    params, structure = jax.tree.flatten(trained)
    rebuild = functools.partial(jax.tree.unflatten, structure)
    optimiser = _optimiser(params, stage)

    @jax.jit
    def step(params: Any, state: Any, frozen: Any, batch: Any) -> tuple[Any, Any, jax.Array]:
        value, grads = jax.value_and_grad(lambda p: loss(rebuild(p), frozen, batch))(params)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state, value

    done, state, recent = 0, optimiser.init(params), []
    if snapshot and snapshot.exists():
        done, params, state = _restore(snapshot, (done, params, state))
        rows = itertools.islice(rows, int(done) * stage.batch_size, None)
        yield rebuild(params)
    with progress.bar(f"Training the {stage.name}", stage.steps, "steps") as advance:
        advance(int(done))
        for count in range(int(done) + 1, stage.steps + 1):
            chosen = itertools.islice(rows, stage.batch_size)
            batch = jax.tree.map(lambda *row: np.stack(row), *chosen)
            params, state, value = step(params, state, frozen, batch)
            recent.append(float(value))
            advance(1)
            if count % _STEPS_BETWEEN_SAVES == 0 or count == stage.steps:
                if not np.isfinite(mean := np.mean(recent)):
                    raise RoleBreakError(f"The {stage.name}'s loss is {mean} by step {count}.")
                logging.info("%s %d/%d: loss %.4f", stage.name, count, stage.steps, mean)
                recent.clear()
                if snapshot:
                    _save(snapshot, (count, params, state))
                yield rebuild(params)


def _save(path: Path, tree: Any) -> None:
    leaves = {str(index): np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(tree))}
    with storage.writing(path) as file:
        file.write(safetensors.numpy.save(leaves))


def _restore(path: Path, like: Any) -> Any:
    leaves = safetensors.numpy.load_file(path)
    ordered = [leaves[str(index)] for index in range(len(leaves))]
    return jax.tree.unflatten(jax.tree.structure(like), ordered)


def _optimiser(params: list[jax.Array], stage: Stage) -> optax.GradientTransformation:
    """Muon for the blocks' matrices, which are stacked by layer, and Adam for the rest."""
    schedule = optax.warmup_cosine_decay_schedule(
        0, stage.learning_rate, stage.steps // 25, stage.steps
    )
    matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=2, output_axis=1)
    muon = optax.contrib.muon(
        schedule,
        weight_decay=0.05,
        adam_b2=0.98,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=[matrix if param.ndim == 3 else None for param in params],
    )
    return optax.chain(optax.clip_by_global_norm(1.0), muon)
