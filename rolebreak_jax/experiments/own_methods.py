"""Makes a user's `Method` ready for `evaluate`, which then treats it as it does any baseline."""

import contextlib
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sklearn.base

from rolebreak_jax.errors import RoleBreakError, quoted
from rolebreak_jax.experiments.learners import Linear, untrained
from rolebreak_jax.experiments.method import Dataset, Learner, Method, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.measurements import Channel
from rolebreak_jax.store.features import Features, WideChannel
from rolebreak_jax.store.format import Rows

_NAMED_LEARNERS: dict[str, Learner] = {"linear": Linear(), "untrained": untrained}


def prepared(method: Method, taken: Collection[str]) -> Method:
    """The method with its learner made and its inputs checked. Its name must not be `taken`."""
    if not (isinstance(method.name, str) and re.fullmatch(r"\w[\w.+-]*", method.name)):
        raise RoleBreakError(f"A method's name is one word, not {quoted(method.name)}.")
    if method.name in taken:
        raise RoleBreakError(f"There is already a method {method.name!r}. Give yours another name.")
    learner = _learner(method)

    def inputs(features: Features) -> np.ndarray | WideChannel:
        # Copies, so that arithmetic in place cannot change what the other methods read.
        columns = {f.name: getattr(features, f.name).copy() for f in dataclasses.fields(Rows)}
        # Inputs that were made from the labels would give a good figure that means nothing.
        columns["labels"] = np.full_like(features.labels, -1)
        values = method.inputs(dataclasses.replace(features, **columns))
        values = values if isinstance(values, WideChannel) else np.asarray(values)
        if values.shape[:1] != (len(features),):
            raise RoleBreakError(
                f"its inputs should have one row for each of the {len(features):,} rows of the "
                f"store, but are {list(values.shape)}."
            )
        if isinstance(values, np.ndarray) and values.dtype.kind not in "biuf":
            raise RoleBreakError(f"its inputs should be numbers, but their type is {values.dtype}.")
        if learner is untrained and np.prod(values.shape[1:]) != 1:
            raise RoleBreakError(
                "an untrained method gives one score a row, but its inputs are "
                f"{list(values.shape)}."
            )
        return values

    channels = (method.channels,) if isinstance(method.channels, Channel) else method.channels
    return dataclasses.replace(method, inputs=inputs, learner=learner, channels=channels)


def code_digest(method: Method) -> str:
    """A hash of the file that defines the method's inputs, or "" if it has no file."""
    with contextlib.suppress(OSError, TypeError):
        return hashlib.sha256(Path(inspect.getfile(method.inputs)).read_bytes()).hexdigest()[:8]
    return ""


def _learner(method: Method) -> Learner:
    learner: Any = method.learner
    if isinstance(learner, str) and learner in _NAMED_LEARNERS:
        return _NAMED_LEARNERS[learner]
    if not isinstance(learner, type):
        if hasattr(learner, "predict_proba") or hasattr(learner, "decision_function"):
            return _Classifier(learner)
        if callable(learner):
            return learner
    raise RoleBreakError(
        f"The learner of {method.name} should be 'linear', 'untrained' or an instance of a "
        f"scikit-learn classifier, not {quoted(learner)}."
    )


@dataclasses.dataclass(frozen=True)
class _Classifier:
    """Fits a new copy of a scikit-learn classifier on each split."""

    original: Any

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        for split in splits:
            model, test = sklearn.base.clone(self.original), data.read(split.test)
            unseeded = (
                k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
            )
            model.set_params(**dict.fromkeys(unseeded, split.seed))
            model.fit(data.read(split.train), data.labels[split.train])
            has_margin = hasattr(model, "decision_function")
            scores = (
                model.decision_function(test) if has_margin else model.predict_proba(test)[:, 1]
            )
            yield Scored(scores=np.asarray(scores, float), features=data.width, parameters=None)
