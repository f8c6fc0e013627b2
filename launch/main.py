"""`rolebreak NAME ...` runs `launch/NAME.py ...`."""

import gc
import runpy
import sys

from rolebreak_jax import __version__

COMMANDS = {
    "demo": "Run the whole pipeline on the small demo model, offline.",
    "download": "Fetch a benchmark's annotations and the images that it needs.",
    "label": "Label a folder of photographs with an object detector.",
    "doctor": "Check a new machine or pod, and whether a model fits.",
    "check": "Validate a benchmark's files without loading a model.",
    "extract": "Run a model over a benchmark and store its allocations.",
    "review": "Write a page on which to see and correct a workdir's labels.",
    "train": "Fit a probe to stored allocations.",
    "adapt": "Move a probe to a related model or setting, from unlabelled photographs.",
    "evaluate": "Measure the detector, the baselines and the controls.",
    "analyze": "Test the paper's findings, and write a report.",
    "run": "Do all the steps for one model and benchmark.",
    "grid": "Run the paper's models on its benchmarks, and make every table.",
    "compare": "Make the paper's tables from several workdirs.",
    "detect": "Flag the hallucinated parts of a response.",
    "serve": "Serve a model through OpenAI's chat API, with a verdict on each word.",
    "guide": "Measure how far each repair improves captions.",
    "intervene": "Test whether pushing heads back to their role prevents hallucination.",
    "verify": "Compare our allocations with transformers' on a checkpoint.",
    "convert": "Assemble MiniGPT-4 from its released pieces.",
}


def main() -> None:
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in COMMANDS:
        del sys.argv[1]
        # Importing and tracing make millions of lasting objects, which need no frequent collecting.
        gc.set_threshold(100_000)
        runpy.run_module(f"rolebreak_jax.launch.{name}", run_name="__main__", alter_sys=True)
    elif name == "--version":
        print(__version__)
    elif name in ("-h", "--help", "help"):
        print("Usage: rolebreak COMMAND [--help] [FLAGS]\n")
        print("\n".join(f"  {command:10}{purpose}" for command, purpose in COMMANDS.items()))
    else:
        sys.exit(f"Error: There is no command {name!r}. The commands are {', '.join(COMMANDS)}.")


if __name__ == "__main__":
    main()
