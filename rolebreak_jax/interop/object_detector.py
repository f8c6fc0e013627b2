"""Runs one of transformers' object detectors, in torch."""

import functools
import hashlib
import importlib.util
from typing import Any, NamedTuple

from PIL import Image

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.category_names import plain_name
from rolebreak_jax.errors import RoleBreakError, reason, some_of
from rolebreak_jax.models.loading.checkpoint import ModelFiles

LOWEST_SCORE = 0.05  # Weaker boxes are not kept.

# DETR was trained on shorter sides of 480 to 800 pixels. Enlarging a small photograph further than
# this adds no detail, and takes up to three times as long.
_ENLARGED_SIDE = 480
_MOST_ELONGATED = 16
# Detectors that keep COCO's numbering also name these ids, which COCO never annotated.
_UNUSED_COCO_IDS = (0, 12, 26, 29, 30, 45, 66, 68, 69, 71, 83)
_RESNET_DEPTHS = {"resnet50": [3, 4, 6, 3], "resnet101": [3, 4, 23, 3]}


class Found(NamedTuple):
    """One box that the detector found."""

    category_id: int
    score: float
    box: list[float]  # [x, y, width, height], in pixels of the upright image.


class ObjectDetector:
    """A detector's checkpoint. Torch and the weights are loaded only when it first runs.

    Attributes:
      name: The hub id, or the name of the folder.
      categories: The name of each category that it can find, by id.
      fingerprint: Changes with anything that changes its boxes.
    """

    def __init__(self, folder_or_hub_id: str, dtype: str = "float32") -> None:
        if dtype not in ("float32", "bfloat16"):
            raise RoleBreakError(f"--dtype should be float32 or bfloat16, not {dtype!r}.")
        if importlib.util.find_spec("torch") is None:
            raise RoleBreakError(
                'The object detector needs the `torch` extra: pip install ".[torch]"'
            )
        files = ModelFiles(folder_or_hub_id)
        self.name, self._folder, self._dtype = files.name, files.folder, dtype
        config = storage.read_json(self._folder / "config.json")
        if not any("ObjectDetection" in name for name in config.get("architectures") or ()):
            raise RoleBreakError(f"{self.name} is not an object detector.")
        self.categories = _categories(config.get("id2label") or {})
        if not self.categories:
            raise RoleBreakError(f"{self.name} does not name its categories in `id2label`.")
        digest = hashlib.sha256(dtype.encode())
        for path in (*sorted(self._folder.glob("*config.json")), *files.weight_files()):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        self.fingerprint = digest.hexdigest()[:16]

    def __call__(self, image: Image.Image) -> list[Found]:
        """The boxes in an RGB image that score above `LOWEST_SCORE`."""
        import torch

        processor, network = self._loaded
        size = {name: side for name, side in dict(processor.size).items() if side}
        if "shortest_edge" in size:
            size["shortest_edge"] = min(size["shortest_edge"], max(min(image.size), _ENLARGED_SIDE))
        # The processor would shrink a thin strip to nothing. Boxes are relative, so they still fit.
        sides = [max(side, max(image.size) // _MOST_ELONGATED) for side in image.size]
        inputs = processor(image.resize((sides[0], sides[1])), size=size, return_tensors="pt").to(
            network.device
        )
        is_halved = self._dtype == "bfloat16"
        with torch.inference_mode(), torch.autocast(network.device.type, torch.bfloat16, is_halved):
            outputs = network(**inputs)
        outputs.logits, outputs.pred_boxes = outputs.logits.float(), outputs.pred_boxes.float()
        if not outputs.logits.isfinite().all():
            raise RoleBreakError(f"{self.name} gave scores that are not finite.")
        (result,) = processor.post_process_object_detection(
            outputs, threshold=LOWEST_SCORE, target_sizes=[image.size[::-1]]
        )
        columns = (result[name].tolist() for name in ("labels", "scores", "boxes"))
        return [
            Found(category, round(score, 4), _box(corners, image.size))
            for category, score, corners in zip(*columns, strict=True)
            if category in self.categories
        ]

    @functools.cached_property
    def _loaded(self) -> tuple[Any, Any]:
        import torch
        import transformers

        transformers.logging.disable_progress_bar()
        local = {"local_files_only": True, "trust_remote_code": False}
        try:
            config = transformers.AutoConfig.from_pretrained(self._folder, **local)
            processor = transformers.AutoImageProcessor.from_pretrained(self._folder, **local)
            renaming = _replace_timm_backbone(config)
            network, report = transformers.AutoModelForObjectDetection.from_pretrained(
                self._folder,
                config=config,
                key_mapping=renaming,
                dtype=torch.float32,
                use_safetensors=True,
                output_loading_info=True,
                **local,
            )
        except Exception as error:  # transformers raises many types on a faulty checkpoint.
            raise RoleBreakError(f"Cannot load {self.name}: {reason(error)}") from error
        # transformers would fill these with random numbers, and the labels would be noise.
        if missing := sorted(report["missing_keys"]):
            raise RoleBreakError(f"{self.name} lacks the tensors {some_of(missing)}.")
        device = "cuda" if torch.cuda.is_available() else "cpu"
        return processor, network.to(device, memory_format=torch.channels_last)


def _categories(id2label: dict[str, str]) -> dict[int, str]:
    names = {int(id): plain_name(name) for id, name in id2label.items() if name != "N/A"}
    unused = _UNUSED_COCO_IDS if (names.get(1), names.get(90)) == ("person", "toothbrush") else ()
    return {id: names[id] for id in sorted(names) if id not in unused}


def _box(corners: list[float], size: tuple[int, int]) -> list[float]:
    left, top, right, bottom = (min(max(c, 0), s) for c, s in zip(corners, 2 * size, strict=True))
    return [round(value, 1) for value in (left, top, right - left, bottom - top)]


def _replace_timm_backbone(config: Any) -> dict[str, str] | None:
    """Gives the config transformers' ResNet in place of timm's, which would need torchvision.

    The two compute the same function under different names.

    Returns:
      The patterns that rename the checkpoint's tensors, or None if the config is left as it is.
    """
    from transformers import ResNetConfig

    backbone = getattr(config, "backbone_config", None)
    depths = _RESNET_DEPTHS.get(getattr(backbone, "backbone", ""))
    if config.model_type != "detr" or not depths or config.dilation:
        return None
    config.backbone_config = ResNetConfig(depths=depths, out_features=["stage4"])
    renaming = {}
    for old, new, place in (("conv", "convolution", 0), ("bn", "normalization", 1)):
        renaming[rf"model\.{old}1\."] = f"model.embedder.embedder.{new}."
        for stage in range(4):
            timm_block, block = rf"layer{stage + 1}\.(\d+)", rf"encoder.stages.{stage}.layers.\1"
            renaming[rf"{timm_block}\.downsample\.{place}\."] = f"{block}.shortcut.{new}."
            for layer in range(3):
                renaming[rf"{timm_block}\.{old}{layer + 1}\."] = f"{block}.layer.{layer}.{new}."
    return renaming
