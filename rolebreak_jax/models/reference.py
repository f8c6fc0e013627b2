"""Runs a checkpoint with transformers on torch, as the reference for our Flax ports."""

from typing import Any

import numpy as np
import transformers
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.families.minigpt4 import TOWER_EPS
from rolebreak_jax.models.families.qwen import Qwen3VL
from rolebreak_jax.models.loading.fine_tune import FineTune


def import_torch(purpose: str) -> Any:
    try:
        import torch
    except ImportError as error:
        raise RoleBreakError(f"{purpose} needs torch: install the `torch` extra.") from error
    return torch


def image_options(family: Family) -> dict[str, Any]:
    """Returns the arguments that make transformers' image processor follow `max_pixels`."""
    areas = family.preprocessing()
    keys = ("shortest_edge", "longest_edge")
    return {"size": {key: areas[key] for key in keys}} if keys[0] in areas else {}


def _with_adapter(network: Any, fine_tune: FineTune, vocabulary: int) -> Any:
    """Returns the network with PEFT's layers in it, unmerged, as they were in training."""
    try:
        import peft
    except ImportError as error:
        raise RoleBreakError(
            "Checking an adapter needs peft: install the `torch` extra."
        ) from error
    if network.get_input_embeddings().num_embeddings != vocabulary:
        network.resize_token_embeddings(vocabulary, mean_resizing=False)
    return peft.PeftModel.from_pretrained(network, fine_tune.files.folder).get_base_model()


class Reference:
    """transformers' version of a model. It takes only files, options and token ids from ours."""

    def __init__(self, family: Family, dtype: str = "float32", fine_tune: FineTune | None = None):
        self._torch, self._family = import_torch("Comparing with transformers"), family
        loading = {
            "dtype": getattr(self._torch, dtype),
            "attn_implementation": "eager",
            "use_safetensors": True,
            "trust_remote_code": False,
        }
        if family.name == "builtin":
            from rolebreak_jax.models.builtin_reference import assemble

            self.network = assemble(family, **loading)
        else:
            loader = transformers.AutoModelForImageTextToText
            if family.reads_text:
                loader = transformers.AutoModelForCausalLM
            folder = fine_tune.base.folder if fine_tune else family.folder
            self.network = loader.from_pretrained(folder, **loading)
        # transformers itself applies an adapter that lies in its base's folder.
        if fine_tune and fine_tune.base is not fine_tune.files:
            self.network = _with_adapter(self.network, fine_tune, family.decoder_config.vocabulary)
        self.network.eval()
        if family.name == "minigpt4":
            self.network.vision_model.post_layernorm.eps = TOWER_EPS
        if family.name == "instructblip":
            self.network.config.image_token_index = family.image_token_id
        if family.name == "llava_next":  # `max_pixels` may have ruled out some of the grids.
            self.network.config.image_grid_pinpoints = family.image_processor.image_grid_pinpoints

    def inputs(self, image: Image.Image | str, prompt: str, ids: np.ndarray) -> dict[str, Any]:
        family, tokens = self._family, self._torch.tensor(np.asarray(ids))[None]
        inputs = {"input_ids": tokens, "attention_mask": self._torch.ones_like(tokens)}
        if family.reads_text:
            return inputs
        options: dict[str, Any] = {}
        if family.name == "builtin":
            processor = transformers.BitImageProcessorPil.from_pretrained(
                family.config.tower.folder
            )
            square = dict.fromkeys(("height", "width"), family.config.image_size)
            options = {"size": square, "do_center_crop": False}
        else:
            processor = family.image_processor
        if family.options.get("preprocessing") == "pad":
            processor = transformers.LlavaImageProcessorPil.from_pretrained(family.folder)
            options = {"do_pad": True}
        if isinstance(family, Qwen3VL):
            options = image_options(family)
            inputs["mm_token_type_ids"] = (tokens == family.image_token_id).long()
        if family.reads_question:
            words = transformers.BertTokenizer.from_pretrained(family.folder / "qformer_tokenizer")
            inputs["qformer_input_ids"] = words(
                prompt, return_tensors="pt", split_special_tokens=True
            ).input_ids
        if family.name == "gemma3":
            # Without these, the image's tokens would see only earlier ones.
            inputs["token_type_ids"] = (tokens == family.image_token_id).long()
        inputs |= processor(image, return_tensors="pt", **options)
        for count in ("num_patches", "num_crops"):  # They serve only to build the prompt.
            inputs.pop(count, None)
        return inputs | {"pixel_values": inputs["pixel_values"].to(self.network.dtype)}

    def forward(self, image: Image.Image | str, prompt: str, ids: np.ndarray) -> Any:
        """The language model's outputs for one sequence, with attentions and hidden states."""
        with self._torch.no_grad():
            outputs = self.network(
                **self.inputs(image, prompt, ids), output_attentions=True, output_hidden_states=True
            )
        return getattr(outputs, "language_model_outputs", outputs)

    def read(
        self, image: Image.Image | str, prompt: str, ids: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the response's allocations [T, L, H, 4] and predicted log-probabilities [T, V].

        Row t of the log-probabilities is the distribution that predicts the response's token t.
        """
        outputs, start = self.forward(image, prompt, ids), int(np.sum(sources != 3))
        maps = [layer[0, :, start:] for layer in outputs.attentions if layer is not None]
        weights = self._torch.stack(maps).permute(2, 0, 1, 3).double().numpy()
        allocations = np.stack([weights[..., sources == s].sum(-1) for s in range(4)], -1)
        return allocations, outputs.logits[0, start - 1 : -1].double().log_softmax(-1).numpy()
