"""The neural baselines: their networks, and the learner that trains one in batches from disk.

A network maps inputs [B, D] to log-odds [B], and to a penalty [B] that training adds to the loss.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler

from rolebreak_jax.experiments.method import Dataset, Scored
from rolebreak_jax.experiments.splits import Split, hold_out
from rolebreak_jax.method.role import RELATIVE_NOISE


@dataclasses.dataclass(frozen=True)
class Mlp:
    """ReLU layers of these widths, then two logits. Its log-odds are their difference."""

    widths: tuple[int, ...]

    def __call__(self, inputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return _Mlp((inputs, *self.widths, 2), rngs)


class _Mlp(nnx.Module):
    def __init__(self, sizes: tuple[int, ...], rngs: nnx.Rngs) -> None:
        # The variance of PyTorch's default, which DHCP's release relies on.
        init = nnx.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
        self.layers = nnx.List(
            [nnx.Linear(a, b, kernel_init=init, rngs=rngs) for a, b in itertools.pairwise(sizes)]
        )

    def __call__(self, x: jax.Array, key: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        *hidden, last = self.layers
        for layer in hidden:
            x = nnx.relu(layer(x))
        logits = last(x)
        return logits[:, 1] - logits[:, 0], jnp.zeros(len(x))


def _dense(inputs: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    return nnx.Linear(inputs, outputs, kernel_init=nnx.initializers.xavier_uniform(), rngs=rngs)


class _Stage(nnx.Module):
    """Dense, an optional skip connection, GELU and LayerNorm."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.dense = _dense(inputs, outputs, rngs)
        self.norm = nnx.LayerNorm(outputs, epsilon=1e-5, rngs=rngs)

    def __call__(self, x: jax.Array, skip: jax.Array | float = 0.0) -> jax.Array:
        return self.norm(nnx.gelu(self.dense(x) + skip, approximate=False))


class VibProbe(nnx.Module):
    """An encoder, a Gaussian bottleneck and a linear read-out. The penalty is the KL term."""

    def __init__(self, inputs: int, rngs: nnx.Rngs) -> None:
        width = 256
        sizes = itertools.pairwise((inputs, 1024, 512, width))
        self.encoder = nnx.List([_Stage(a, b, rngs) for a, b in sizes])
        self.blocks = nnx.List(
            [nnx.List([_Stage(width, width, rngs) for _ in range(2)]) for _ in range(2)]
        )
        self.mean = _dense(width, width, rngs)
        self.log_variance = _dense(width, width, rngs)
        self.decoder = _dense(width, 1, rngs)

    def __call__(self, x: jax.Array, key: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """Samples the bottleneck if given a key, and takes its mean otherwise."""
        for stage in self.encoder:
            x = stage(x)
        for first, second in self.blocks:
            x = second(first(x), skip=x)
        mean, log_variance = self.mean(x), jnp.clip(self.log_variance(x), -12, 8)
        noise = 0 if key is None else jax.random.normal(key, mean.shape)
        divergence = (mean**2 + jnp.exp(log_variance) - 1 - log_variance).sum(-1) / 2
        return self.decoder(mean + noise * jnp.exp(log_variance / 2))[:, 0], divergence


# A subset's inputs are kept in memory up to this size. Larger ones are read again for each batch.
_CACHE_BYTES = 1 << 30
_WARM_UP_FRACTION = 0.2

_Network = Callable[[int, nnx.Rngs], nnx.Module]
_Reader = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Neural:
    """A network from `networks`, and the recipe that trains it with AdamW."""

    network: _Network
    learning_rate: float
    batch_size: int
    epochs: int
    weight_decay: float = 0.0
    penalty_weight: float = 0.0  # Reached linearly over the first fifth of the steps.
    balanced: bool = False  # Draw rows with replacement, each class equally often.
    standardise: bool = False  # Only for inputs that fit in memory.
    # With a patience, `epochs` is only a limit. A trial run on four fifths of the training images
    # finds the epoch with the best AUROC on the other fifth, and gives up after this many epochs
    # without a better one. The network is then trained afresh on all of them, up to that epoch.
    patience: int | None = None

    def parameters(self, inputs: int) -> int:
        """How many numbers the network learns, given this many inputs."""
        return sum(leaf.size for leaf in jax.tree.leaves(_abstract(self.network, inputs)[1]))

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        """Trains one network for each split in turn, and scores that split's test rows."""
        for _, members in itertools.groupby(splits, lambda split: split.subset):
            read = _reader(data, group := list(members))
            yield from (self._outcome(data, read, split) for split in group)

    def _outcome(self, data: Dataset, read: _Reader, split: Split) -> Scored:
        read = _standardised(read, split.train) if self.standardise else read
        epochs = self._choose_epochs(data, read, split)
        training = self._train(data, read, split.train, split.seed)
        params = next(itertools.islice(training, epochs - 1, None))
        return Scored(
            scores=self._score(params, data, read, split.test),
            features=data.width,
            parameters=self.parameters(data.width),
        )

    def _train(self, data: Dataset, read: _Reader, rows: np.ndarray, seed: int) -> Iterator[Any]:
        """Yields the parameters after each epoch. The next epoch reuses their memory."""
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        apply, _ = _abstract(self.network, data.width)
        params, state = _initialise(self, data.width, key)
        batches = -(-len(rows) // self.batch_size)
        for epoch in range(self.epochs):
            order = self._draw(rows, data.labels[rows], batches * self.batch_size, rng)
            for step, batch in enumerate(order.reshape(batches, -1), epoch * batches):
                warm_up = min((step + 1) / (_WARM_UP_FRACTION * self.epochs * batches), 1.0)
                inputs = read(batch)
                # Reading overlaps the previous step, but must not queue up batches without end.
                jax.block_until_ready(params[0])
                params, state = _update(
                    self, apply, params, state, inputs, data.labels[batch], key, step, warm_up
                )
            yield params

    def _choose_epochs(self, data: Dataset, read: _Reader, split: Split) -> int:
        """How many epochs to train for, judged on the split's training images alone."""
        train, validation = self._carve_validation(data, split)
        if self.patience is None or not len(validation):
            return self.epochs
        best_auroc, best_epoch = -1.0, 1
        for epoch, params in enumerate(self._train(data, read, train, split.seed), 1):
            scores = self._score(params, data, read, validation)
            if not np.isfinite(scores).all():
                break  # The trial diverged. If the real run does too, `score_splits` reports it.
            if (auroc := roc_auc_score(data.labels[validation], scores)) > best_auroc:
                best_auroc, best_epoch = auroc, epoch
            if epoch - best_epoch >= self.patience:
                break
        return best_epoch

    def _carve_validation(self, data: Dataset, split: Split) -> tuple[np.ndarray, np.ndarray]:
        """Divides a split's training rows, by image, into rows to train on and to validate on.

        There are no validation rows if either part would hold only one class.
        """
        images = data.image_ids[split.train]
        if self.patience is not None and len(np.unique(images)) > 1:
            held = hold_out(images, split.seed)
            parts = split.train[~held], split.train[held]
            if all(len(np.unique(data.labels[part])) == 2 for part in parts):
                return parts
        return split.train, split.train[:0]

    def _draw(
        self, rows: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """One epoch's rows in order, [count]. Some come twice, to fill the last batch."""
        if self.balanced:
            return rng.choice(rows, count, p=0.5 / np.bincount(labels)[labels])
        return np.resize(rng.permutation(rows), count)

    def _score(self, params: Any, data: Dataset, read: _Reader, rows: np.ndarray) -> np.ndarray:
        apply, _ = _abstract(self.network, data.width)
        batches = np.resize(rows, (-(-len(rows) // self.batch_size), self.batch_size))
        scores = [np.asarray(_logits(apply, params, read(batch)), float) for batch in batches]
        return np.concatenate(scores)[: len(rows)]


def _reader(data: Dataset, splits: Sequence[Split]) -> _Reader:
    """A function from row indices [B] to their inputs [B, width]."""
    rows = np.unique(np.concatenate([part for s in splits for part in (s.train, s.test)]))
    if len(rows) * data.width * data.inputs.dtype.itemsize > _CACHE_BYTES:
        return data.read
    cache = data.read(rows)
    return lambda wanted: cache[np.searchsorted(rows, wanted)]


def _standardised(read: _Reader, train: np.ndarray) -> _Reader:
    """A reader of inputs that have mean 0 and variance 1 on the training rows."""
    scaler = StandardScaler().fit(read(train))
    # A feature that varies only by float32 rounding is set to zero, not magnified.
    varies = np.sqrt(scaler.var_) > RELATIVE_NOISE * np.abs(scaler.mean_)
    means, scales = scaler.mean_.astype(np.float32), (varies / scaler.scale_).astype(np.float32)
    return lambda rows: (read(rows) - means) * scales


@functools.cache
def _abstract(network: _Network, inputs: int) -> tuple[Callable[..., Any], Any]:
    """The network as a function of a flat list of parameters, and their shapes.

    A list crosses `jit` far faster than a tree of NNX variables, which matters for small steps.
    """
    graph, shapes = nnx.split(nnx.eval_shape(lambda: network(inputs, nnx.Rngs(0))))
    tree = jax.tree.structure(shapes)

    def apply(params: Any, x: jax.Array, key: jax.Array | None = None) -> Any:
        module: Any = nnx.merge(graph, jax.tree.unflatten(tree, params))
        # By default, TPUs and recent GPUs round float32 operands to fewer bits.
        with jax.default_matmul_precision("highest"):
            return module(x.astype(jnp.float32), key)

    return apply, shapes


def _optimiser(recipe: Neural) -> optax.GradientTransformation:
    return optax.adamw(recipe.learning_rate, weight_decay=recipe.weight_decay)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _initialise(recipe: Neural, inputs: int, key: jax.Array) -> tuple[Any, Any]:
    params = jax.tree.leaves(nnx.state(recipe.network(inputs, nnx.Rngs(jax.random.split(key)[0]))))
    return params, _optimiser(recipe).init(params)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=(2, 3))
def _update(
    recipe: Neural,
    apply: Callable[..., Any],
    params: Any,
    state: Any,
    inputs: jax.Array,
    labels: jax.Array,
    key: jax.Array,
    step: int,
    warm_up: float,
) -> tuple[Any, Any]:
    def loss(params: Any) -> jax.Array:
        logits, penalty = apply(params, inputs, jax.random.fold_in(jax.random.split(key)[1], step))
        error = optax.sigmoid_binary_cross_entropy(logits, labels)
        return jnp.mean(error + warm_up * recipe.penalty_weight * penalty)

    updates, state = _optimiser(recipe).update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, updates), state


@functools.partial(jax.jit, static_argnums=0)
def _logits(apply: Callable[..., Any], params: Any, inputs: jax.Array) -> jax.Array:
    return apply(params, inputs)[0]
