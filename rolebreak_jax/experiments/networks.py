"""The networks of the neural baselines.

Each maps inputs [B, D] to log-odds [B], and to a penalty [B] that training adds to the loss.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
from flax import nnx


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
