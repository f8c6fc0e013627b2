"""Assembles MiniGPT-4-7B from its released pieces into one safetensors folder. Needs torch."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say


def define_flags() -> None:
    for name, text in {
        "llm": "Vicuna v0, merged: a folder, or the hub id Vision-CAIR/vicuna-7b.",
        "projection": "The file prerained_minigpt4_7b.pth.",
        "blip2": "Salesforce/blip2-flan-t5-xxl, or its folder, for the tower and the Q-Former.",
        "vision": "Instead of --blip2: the file eva_vit_g.pth.",
        "qformer": "Instead of --blip2: the file blip2_pretrained_flant5xxl.pth.",
        "output": "The new folder.",
    }.items():
        settings.flag(name, str, None, text)


def main(_: Sequence[str]) -> None:
    from rolebreak_jax.interop.convert import convert_minigpt4

    pieces = {name: flags.FLAGS[name].value or "" for name in ("blip2", "vision", "qformer")}
    needed = {name: settings.required_flag(name) for name in ("output", "llm", "projection")}
    convert_minigpt4(**needed, **pieces)
    say(f"MiniGPT-4 is in {flags.FLAGS.output}.")


if __name__ == "__main__":
    runner.run(define_flags, main)
