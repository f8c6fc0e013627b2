"""Runs a checkpoint, and builds its prompt, with transformers: the reference for our Flax ports.

It uses neither our guarded tokenizer nor our expansion of the image's placeholder.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import transformers
from PIL import Image

from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models import prompts
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.families.minigpt4 import TOWER_EPS
from rolebreak_jax.models.families.qwen import Qwen3VL
from rolebreak_jax.models.loading.fine_tune import FineTune
from rolebreak_jax.models.prompts import TEMPLATE_OPTIONS, find_template, renderer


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
            from rolebreak_jax.interop.builtin_reference import assemble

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


Encode = Callable[[str], list[int]]


def prompt_ids(
    family: Family, image: Image.Image | str, question: str, response: str = ""
) -> list[int]:
    """Returns the ids that transformers gives a prompt, and a response after it if there is one.

    Args:
      family: The model's files and options. Its weights are not needed.
      image: An image, or a passage for a text model.
      question: The user's text. Unlike us, transformers reads a control token in it as one.
      response: The text that follows the prompt.
    """
    text, encode = _chat_prompt(family, image, question) or _plain_prompt(family, image, question)
    ids = encode(text)
    if not response:
        return ids
    whole = encode(text + ("" if text[-1:].isspace() or response[0].isspace() else " ") + response)
    # A model cannot change its prompt's tokens, so a response never merges with the last of them.
    return whole if whole[: len(ids)] == ids else ids + _tokenise(family, response)


def _chat_prompt(
    family: Family, image: Image.Image | str, question: str
) -> tuple[str, Encode] | None:
    """The text of the checkpoint's chat template, and what tokenises it. None if it has none."""
    tokenizer, system = family.original_tokenizer, family.options.get("system_prompt", "")
    # These two have prompts of their own, whatever template their files may hold.
    if family.name in ("builtin", "minigpt4"):
        return None
    if isinstance(image, str):
        template = find_template(family.folder, tokenizer, for_images=False)
        passage = f"{family.options['passage_intro']} {image.strip()}"
        user = f"{passage.removeprefix(' ')}\n{question}"
        writer, encode = tokenizer, functools.partial(_tokenise, family)
    else:
        writer, user = _processor(family), question
        template = writer.chat_template or tokenizer.chat_template

        def encode(text: str) -> list[int]:  # type: ignore[misc]
            options = image_options(family)
            if tokenizer.bos_token and text.startswith(tokenizer.bos_token):
                options["add_special_tokens"] = False
            return [int(i) for i in writer(images=[image], text=[text], **options)["input_ids"][0]]

        if family.reads_question:
            # InstructBLIP's processor takes the bare question, but needs a named image token.
            return (question, encode) if family.config.image_token_index is not None else None
    if not template:
        return None
    template = template["default"] if isinstance(template, dict) else template
    # A processor warns of any option that its template does not read.
    options = {
        name: value
        for name, value in TEMPLATE_OPTIONS.items()
        if name in template or name in ("tokenize", "add_generation_prompt")
    }
    apply = functools.partial(
        writer.apply_chat_template, chat_template=template.removeprefix("\ufeff"), **options
    )
    render = renderer(apply, tokenizer, not family.reads_text, family.folder)
    return render(system, user), encode


def _plain_prompt(family: Family, image: Image.Image | str, question: str) -> tuple[str, Encode]:
    """For a prompt that transformers does not know, only the tokenising can be compared."""
    texts = {
        prompts.SYSTEM_TEXT: family.options.get("system_prompt", ""),
        prompts.PASSAGE_INTRO: family.options.get("passage_intro", ""),
        prompts.PASSAGE: image.strip() if isinstance(image, str) else "",
        prompts.QUESTION: question,
    }

    def fill(piece: int | str) -> str:
        return prompts.PLACEHOLDER.sub(lambda found: texts[found[0]], str(piece))

    *pieces, last = family.template().pieces
    ids: list[int] = []
    for piece in pieces:
        ids += [piece] if isinstance(piece, int) else _tokenise(family, fill(piece))

    def encode(text: str) -> list[int]:
        whole = ids + _tokenise(family, text)
        if family.reads_text:
            return whole
        place = whole.index(family.image_token_id)
        return whole[:place] + [whole[place]] * family.cell_count + whole[place + 1 :]

    return fill(last), encode


def _tokenise(family: Family, text: str) -> list[int]:
    return family.original_tokenizer(text, add_special_tokens=False).input_ids


def _processor(family: Family) -> Any:
    """transformers' processor, with its PIL image processor, and without its video processor.

    The video processor needs torchvision, and takes no part in a prompt about an image.
    """
    config = family.config
    kind = transformers.PROCESSOR_MAPPING[type(config)]
    # These two methods would trip over the stand-in for the video processor.
    methods = {"check_argument_for_proper_class": lambda *_: None, "__repr__": object.__repr__}
    unchecked: Any = type(kind.__name__, (kind,), methods)
    parts = {
        "tokenizer": family.original_tokenizer,
        "image_processor": family.image_processor,
        "video_processor": types.SimpleNamespace(num_frames=None, fps=None),
        "qformer_tokenizer": family.original_tokenizer,  # Its ids are not among the prompt's.
    }
    try:
        processor = unchecked.from_pretrained(
            family.folder, **{name: parts[name] for name in kind.get_attributes()}
        )
    except ImportError as error:
        raise RoleBreakError(f"transformers cannot build the prompt: {reason(error)}") from error
    # Older checkpoints state these only in config.json.
    if getattr(processor, "patch_size", 0) is None:
        processor.patch_size = config.vision_config.patch_size
        processor.vision_feature_select_strategy = config.vision_feature_select_strategy
        processor.num_additional_image_tokens = 1  # CLIP's class token.
    if family.reads_question:
        processor.num_query_tokens = config.num_query_tokens
    return processor
