"""Runs a checkpoint on every device of this host, and compares each one's result with the CPU's.

The CPU's result comes from another process, in which JAX sees no accelerator. It therefore takes
the code paths that the tests compare with transformers, and always in float32.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.tracing import make_request, trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.model import Model, load_model

PROMPT = "Describe this image."
_NEW_TOKENS = 4


class Reference:
    """The process that reads responses on the CPU. It ends when its standard input does."""

    def __init__(self, process: subprocess.Popen[str], errors: IO[bytes]) -> None:
        self._process, self._errors = process, errors

    def ask(self, folder: Path, responses: list[list[int]]) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `answer` gives the reason.
            print(json.dumps([str(folder), responses]), file=self._process.stdin, flush=True)

    def answer(self) -> list[dict[str, Any]]:
        """The allocations and log-probabilities of each response that was last asked about."""
        assert self._process.stdout is not None
        if line := self._process.stdout.readline():
            return json.loads(line)
        status = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        raise RoleBreakError(f"The CPU's run ended with status {status}. {''.join(lines[-1:])}")


@contextlib.contextmanager
def cpu_reference() -> Iterator[Reference]:
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment.pop("XLA_FLAGS", None)  # A flag that spoils results must not spoil both sides.
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
        with contextlib.suppress(BrokenPipeError), process:
            try:
                yield Reference(process, errors)
            finally:
                process.kill()


def largest_errors(model: Model, folder: Path, reference: Reference) -> np.ndarray:
    """Has each group of devices write a response and then read it, and compares both with the CPU.

    Returns:
      [groups, 2]: the largest errors in an allocation and in a log-probability. They may be NaN.
    """
    family = model.family
    requests = [make_request(model, _evidence(model), PROMPT) for _ in range(len(model.devices))]
    # The stop tokens are taken away, since a random model may choose one before any other.
    family.stop_ids = frozenset()
    decoded = dict(decode(model, requests, _NEW_TOKENS, batch_size=1))
    written = [decoded[turn] for _, turn in requests]
    responses = [found.token_ids[found.sources == SELF].tolist() for found in written]
    answers = [
        turns.answer(family, turn, ids) for (_, turn), ids in zip(requests, responses, strict=True)
    ]
    packs = [
        one
        for (evidence, _), turn in zip(requests, answers, strict=True)
        for one in pack(family, evidence, [turn])
    ]
    reference.ask(folder, responses)
    try:
        read = dict(force(model, packs, batch_size=1))
    finally:
        expected = reference.answer()  # Left unread, it would be taken for the next family's.
    return np.array(
        [
            [
                np.abs(np.stack([getattr(ours, name), getattr(read[turn], name)]) - values).max()
                for name, values in theirs.items()
            ]
            for ours, turn, theirs in zip(written, answers, expected, strict=True)
        ]
    )


def _evidence(model: Model) -> Image.Image | str:
    if model.family.reads_text:
        return "a man, a red bus and two chairs."
    coarse = np.random.default_rng(0).integers(0, 256, (6, 7, 3), np.uint8)
    return Image.fromarray(coarse).resize((130, 70), Image.Resampling.BICUBIC)


def _serve() -> None:
    replies, sys.stdout = sys.stdout, sys.stderr  # Nothing else may be printed among the replies.
    for line in sys.stdin:
        folder, responses = json.loads(line)
        model = load_model(folder)
        traces = [trace(model, _evidence(model), PROMPT, ids) for ids in responses]
        found = [
            {"allocations": one.allocations.tolist(), "logprobs": one.logprobs.tolist()}
            for one in traces
        ]
        print(json.dumps(found), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
