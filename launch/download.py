"""Fetches benchmarks to where the configs look: rolebreak download NAME... Run it again to resume.

The names are pope, amber, mhaldetect, coco, coco500 and builtin_pope. Of COCO's photographs, only
those that the benchmark uses are fetched.
"""

from collections.abc import Sequence

from rolebreak_jax.data.download import download
from rolebreak_jax.data.download_sources import OUTPUT, SAMPLE_SEED
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say

_OPTIONS: dict[str, tuple[type, object, str]] = {
    "output": (str, OUTPUT, "The folder that holds all the benchmarks."),
    "num_images": (int, None, "The size of a sample of COCO. By default, its configs'."),
    "sample_seed": (int, SAMPLE_SEED, "The seed of that sample."),
    "limit": (int, None, "Fetch only this many images of each benchmark."),
}


def define_flags() -> None:
    for name, definition in _OPTIONS.items():
        settings.flag(name, *definition)


def main(argv: Sequence[str]) -> None:
    names = [name for operand in argv[1:] for name in operand.split(",") if name]
    download(names, say=say, **settings.values(_OPTIONS))


if __name__ == "__main__":
    runner.run(define_flags, main, operands=True)
