"""How fast SmolVLM captions and scores photographs here, beside transformers and OpenVINO.

Every side has the real weights and the same tile, and writes the same number of tokens. They take
turns for three rounds. Each peer first tries several batch sizes, and keeps its best.
"""

import collections
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.common import report, run_process, spread, times_as_fast
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.nn.precision import fastest_type
from rolebreak_jax.text.prompts import CAPTION_PROMPT

MODEL = flags.DEFINE_string("model", "smolvlm", "smolvlm or smolvlm-500m.")
IMAGES = flags.DEFINE_string("images", None, "A folder of JPEG photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 32, "The photographs in a round.")
TOKENS = flags.DEFINE_integer("tokens", 64, "Each caption's length.")
BATCHES = flags.DEFINE_list("peer_batches", ["8", "16", "32"], "The sizes that a peer tries.")
OPENVINO = flags.DEFINE_list("openvino", [], "A Python with optimum-intel, and its exported model.")
PARTS = flags.DEFINE_list("parts", ["loaded", "process", "memory"], "What to measure.")
FOLDERS = flags.DEFINE_list("folder_sizes", ["64", "256"], "The folders whose memory is measured.")
_ROUNDS = 3
_SIDES = str(Path(__file__).with_name("smolvlm_sides.py"))
_DETECT = [sys.executable, "-m", "rolebreak_jax.launch.main", "detect"]

Ask = Callable[[list[str], int], tuple[float, list[list[int]]]]


def commands() -> dict[str, list[str]]:
    rest = [fastest_type(), str(TOKENS.value)]
    files = ModelFiles(MODEL.value)
    files.weight_files()
    sides = {
        "ours": [sys.executable, _SIDES, "ours", MODEL.value, *rest],
        "transformers": [sys.executable, _SIDES, "transformers", str(files.folder), *rest],
    }
    if OPENVINO.value:
        sides["openvino"] = [OPENVINO.value[0], _SIDES, "openvino", OPENVINO.value[1], *rest]
    return sides


@contextlib.contextmanager
def started(command: list[str]) -> Iterator[Ask]:
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as side:

        def ask(files: list[str], batch: int) -> tuple[float, list[list[int]]]:
            assert side.stdin and side.stdout
            print(json.dumps([files, batch]), file=side.stdin, flush=True)
            seconds, ids = json.loads(side.stdout.readline())
            return seconds / len(files), ids

        yield ask


def compare(job: str, seconds: dict[str, list[float]]) -> None:
    for name, own in seconds.items():
        ratio = {} if name == "ours" else {"our_speed": times_as_fast(seconds["ours"], own)}
        report(job=job, side=name, seconds_a_photograph=spread(own), **ratio)


def once_loaded(files: list[str]) -> None:
    with contextlib.ExitStack() as stack:
        sides = {name: stack.enter_context(started(line)) for name, line in commands().items()}
        batches = {"ours": len(files)}  # Any size above 1 lets us choose our own.
        for name, ask in sides.items():
            ask(files[:1], 1)
            if name == "ours":
                ask(files, batches[name])
            else:
                tried = {size: ask(files[:size], size)[0] for size in map(int, BATCHES.value)}
                batches[name] = min(tried, key=tried.__getitem__)
                report(side=name, seconds_by_batch={k: round(v, 3) for k, v in tried.items()})
        for job, chosen in (("one photograph", files[:3]), ("a folder", files)):
            seconds, captions = collections.defaultdict(list), {}
            for _ in range(_ROUNDS):
                for name, ask in sides.items():
                    taken, captions[name] = ask(chosen, batches[name] if job == "a folder" else 1)
                    seconds[name].append(taken)
            compare(job, seconds)
            for name, ids in captions.items():
                same = sum(a[:8] == b[:8] for a, b in zip(ids, captions["ours"], strict=True))
                report(side=name, tokens=sum(map(len, ids)), same_first_8_tokens=same / len(ids))
    rate = gigaflop_a_photograph() / float(np.median(seconds["ours"]))
    report(gigaflops=rate, peak_gigaflops=(peak := peak_gigaflops()), share_of_peak=rate / peak)


def gigaflop_a_photograph() -> float:
    """The matrix products of the tower and the decoder's weights, as two operations a term."""
    model = rb.load_model(MODEL.value)  # Its weights are not read.
    family, blank = model.family, Image.new("RGB", (512, 512))
    prompt = len(make_turn(model, blank, CAPTION_PROMPT).prompt.ids)
    tower, text = family.config.vision_config, family.decoder_config
    patches, width = (tower.image_size // tower.patch_size) ** 2, tower.hidden_size
    block = patches * width * (4 * width + 2 * tower.intermediate_size + 2 * patches)
    attention = 2 * (text.heads + text.key_heads) * text.head_width
    token = text.depth * text.width * (attention + 3 * text.mlp_width)
    decoding = (prompt + TOKENS.value) * token + TOKENS.value * text.width * text.vocabulary
    return 2 * (tower.num_hidden_layers * block + decoding) / 1e9


def peak_gigaflops() -> float:
    """The best rate of a large matrix product, in JAX or in torch."""
    import torch

    def best(multiply: Callable[[], object]) -> float:
        def timed() -> float:
            start = time.perf_counter()
            multiply()
            return time.perf_counter() - start

        return 2 * 4096 * 3072 * 768 / min(timed() for _ in range(20)) / 1e9

    shapes, dtype = [(4096, 3072), (768, 3072)], fastest_type()
    arrays = [jax.random.normal(jax.random.key(0), shape, dtype) for shape in shapes]
    tensors = [torch.randn(shape, dtype=getattr(torch, dtype)) for shape in shapes]
    in_jax = jax.jit(lambda a, b: jnp.matmul(a, b.T, preferred_element_type=jnp.float32))
    return max(
        best(lambda: in_jax(*arrays).block_until_ready()),
        best(lambda: torch.nn.functional.linear(*tensors)),
    )


def whole_processes(file: str) -> None:
    own = [f"--model={MODEL.value}", f"--image={file}", f"--max_new_tokens={TOKENS.value}"]
    lines = {name: [*line, file] for name, line in commands().items()} | {"ours": _DETECT + own}
    run_process(lines["ours"])  # It fills the cache of compiled programs.
    rounds = [{name: run_process(line) for name, line in lines.items()} for _ in range(_ROUNDS)]
    compare("a whole process", {name: [r[name][0] for r in rounds] for name in lines})
    report(peak_gb={name: round(rounds[-1][name][1], 2) for name in lines})


def folder_memory(files: list[str]) -> None:
    for count in map(int, FOLDERS.value):
        with tempfile.TemporaryDirectory() as folder:
            for file in files[:count]:
                Path(folder, Path(file).name).symlink_to(Path(file).resolve())
            own = f"--model={MODEL.value}", f"--input={folder}", f"--max_new_tokens={TOKENS.value}"
            seconds, peak = run_process([*_DETECT, *own])
        report(photographs=count, seconds=seconds, peak_gb=peak)


def main(_: Sequence[str]) -> None:
    files = sorted(map(str, Path(IMAGES.value).glob("*.jpg")))
    # These come first, because a child's peak memory starts from its parent's.
    if "process" in PARTS.value:
        whole_processes(files[0])
    if "memory" in PARTS.value:
        folder_memory(files)
    if "loaded" in PARTS.value:
        once_loaded(files[: COUNT.value])


if __name__ == "__main__":
    app.run(main)
