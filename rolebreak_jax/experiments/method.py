"""The one evaluation routine, and the definitions that it takes.

A detector, a baseline, a control and an ablation are each a `Method`: what it reads, and the
learner that turns that into scores. `score_splits` runs any of them on any splits.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.measurements import Channel, Measurement
from rolebreak_jax.method.checks import check_both_classes
from rolebreak_jax.store.features import Features, WideChannel
from rolebreak_jax.store.format import Manifest
from rolebreak_jax.traces import WIDE_CHANNELS
from rolebreak_jax.units import stored_unit


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """What a learner reads, for every row of a store."""

    inputs: np.ndarray | WideChannel  # [N, ...]
    labels: np.ndarray
    image_ids: np.ndarray
    ids: np.ndarray

    @property
    def width(self) -> int:
        return math.prod(self.inputs.shape[1:])

    def read(self, rows: np.ndarray) -> np.ndarray:
        """The inputs of these rows, flattened to [len(rows), width]. NaN or infinity is an error.

        The result may be a view of the store, so do not write to it.
        """
        whole = isinstance(self.inputs, np.ndarray) and np.array_equal(
            rows, np.arange(len(self.inputs))
        )
        values = np.asarray(self.inputs if whole else self.inputs[rows])
        values = values.reshape(len(rows), self.width)
        if values.dtype.kind == "f" and not (finite := np.isfinite(values).all(axis=1)).all():
            wrong = self.ids[np.unique(rows[~finite])]
            raise RoleBreakError(
                f"its inputs hold NaN or infinity in rows {some_of(wrong)}. "
                "Extract into a new workdir, with --dtype=float32 if the model overflowed."
            )
        return values


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scored:
    """One split's outcome."""

    scores: np.ndarray  # One for each test row. Higher means hallucinated; log-odds if trained.
    features: int
    parameters: int | None  # None for a user's classifier, whose size is not known.
    converged: bool = True


# Yields one `Scored` for each split, in order, fitted on that split's training rows alone. It gets
# all the splits in one call, with those of a subset next to each other, so that it can share work.
Learner = Callable[[Dataset, Sequence[Split]], Iterable[Scored]]


@dataclasses.dataclass(frozen=True)
class Method:
    """One row of a table of results: the inputs that it reads, and the learner that it fits.

    A method of your own needs only the first two fields, or the first four.

    Attributes:
      name: Its name in the tables.
      inputs: From a store's `Features` to an array [N, ...]. Each row must be computed from that
        row alone, because anything that is fitted belongs in the learner.
      learner: "linear" is the detector's standardised logistic regression. "untrained" takes each
        row's one input as its score, with a higher one for a hallucination. A scikit-learn
        classifier is copied and fitted on each split. Our own methods give a `Learner`.
      channels: The optional channels, and any `Measurement`s, that the store must hold.
    """

    name: str
    inputs: Callable[[Features], np.ndarray | WideChannel]
    learner: Any = "linear"
    channels: tuple[Channel, ...] = ()
    units: tuple[str, ...] = ()  # The stored names of the units that it applies to; empty for all.
    control: bool = False  # A control reads nothing from the model.
    reads_output: bool = False  # Whether it needs the last hidden state, or what is made from that.
    # From the model's number of attention layers to how many of the first ones must be measured.
    least_layers: Callable[[int], int] = lambda _: 1

    def obstacle(self, features: Features) -> str | None:
        """Why the method cannot run on this store and what to do about it, or None if it can."""
        manifest = features.manifest
        if self.units and manifest.unit not in self.units:
            wanted = " and ".join(stored_unit(unit).plural for unit in self.units)
            return f"It applies to {wanted}, and this benchmark has {manifest.scored_unit.plural}."
        if "image_attention" in self.channels and manifest.model["family"] == "text":
            return "It reads attention over an image, so it needs a vision-language model."
        if self.reads_output and not manifest.has_logprobs:
            return f"It reads the model's output. {without_output(manifest)}"
        if (least := self.least_layers(manifest.all_layers)) > manifest.model["layers"]:
            return (
                f"It reads up to attention layer {least}, and only {manifest.model['layers']} were "
                "measured. Extract into a new workdir with a larger --layers."
            )
        stored = manifest.settings.get("measurements", {})
        for own in self.channels:
            if isinstance(own, Measurement) and stored.get(own.name) != own.fingerprint:
                state = "has been edited since it was" if own.name in stored else "was not"
                return (
                    f"It reads {own}, which {state} stored. Extract into a new workdir with "
                    "--channels=FILE.py:NAME."
                )
        if missing := [str(each) for each in self.channels if str(each) not in manifest.channels]:
            wide = [name for name in WIDE_CHANNELS if name in manifest.channels]
            return (
                f"It reads {', '.join(missing)}, which was not stored. Extract into a new workdir "
                f"with --channels={','.join([*wide, *missing])}."
            )
        return None


def without_output(manifest: Manifest) -> str:
    """Says why a store has no log-probabilities, and how to get them."""
    return (
        f"Only the first {manifest.model['first_layers']} layers were run. Extract into a new "
        "workdir without --layers."
    )


def check_splits(labels: np.ndarray, splits: Sequence[Split]) -> None:
    for split in splits:
        check_both_classes(labels[split.train], f"With {split}, the training images")
        check_both_classes(labels[split.test], f"With {split}, the test images")


# NumPy's idle BLAS threads keep spinning, and would take the cores that JAX needs for the fits.
@threadpool_limits.wrap(1, user_api="blas")
def score_splits(
    method: Method,
    features: Features,
    splits: Sequence[Split],
    advance: Callable[[], object] = lambda: None,
) -> list[Scored]:
    """Fits `method` on each split's training rows and scores its test rows.

    Args:
      method: what to read from the features, and the learner to fit on it.
      features: a feature store, from `load_features`.
      splits: from `holdout_splits` or `cross_validation_splits`.
      advance: called each time a split finishes, for a progress bar.

    Returns:
      One outcome for each split, in the same order.
    """
    if obstacle := method.obstacle(features):
        raise RoleBreakError(f"Cannot evaluate {method.name}. {obstacle}")
    check_splits(features.labels, splits)
    outcomes = {}
    try:
        data = Dataset(method.inputs(features), features.labels, features.image_ids, features.ids)
        ordered = sorted(splits, key=lambda split: split.subset)
        for split, scored in zip(ordered, method.learner(data, ordered), strict=True):
            if len(wrong := features.ids[split.test[~np.isfinite(scored.scores)]]):
                raise RoleBreakError(f"with {split}, rows {some_of(wrong)} scored NaN.")
            outcomes[split] = scored
            advance()
    except RoleBreakError as error:
        raise RoleBreakError(f"Cannot evaluate {method.name}: {error}") from error
    return [outcomes[split] for split in splits]
