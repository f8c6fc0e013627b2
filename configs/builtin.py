"""The paper's experiment on the photograph model: `--config=builtin_pope` and `builtin_coco`.

Both read COCO-format files, by default COCO's own under `data/`. `--annotations` and `--images`
name others.
"""

from ml_collections import ConfigDict

from rolebreak_jax.configs import default, paper
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.traces import WIDE_CHANNELS

_SETTINGS: dict[str, dict[str, object]] = {
    # The model answers in one word without being told to.
    "builtin_pope": {"benchmark": "pope", "num_images": 500, "answer_instruction": ""},
    "builtin_coco": {"benchmark": "coco"},
}


def get_config(name: str = "builtin_coco") -> ConfigDict:
    if name not in _SETTINGS:
        raise RoleBreakError(f"There is no config {name!r}. Use {' or '.join(_SETTINGS)}.")
    config = default.get_config()
    config.update(paper.BENCHMARKS["coco"] | _SETTINGS[name])
    config.update(model="builtin", channels=WIDE_CHANNELS)
    return config
