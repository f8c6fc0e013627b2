"""Builds a prompt's token ids with transformers, as the reference for our own.

It uses neither our guarded tokenizer nor our expansion of the image's placeholder.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import transformers
from PIL import Image

from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.families import chat, prompt
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.reference import image_options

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
        template = chat.find_template(family.folder, tokenizer, for_images=False)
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
        for name, value in chat.TEMPLATE_OPTIONS.items()
        if name in template or name in ("tokenize", "add_generation_prompt")
    }
    apply = functools.partial(
        writer.apply_chat_template, chat_template=template.removeprefix("\ufeff"), **options
    )
    render = chat.renderer(apply, tokenizer, not family.reads_text, family.folder)
    return render(system, user), encode


def _plain_prompt(family: Family, image: Image.Image | str, question: str) -> tuple[str, Encode]:
    """For a prompt that transformers does not know, only the tokenising can be compared."""
    texts = {
        prompt.SYSTEM_TEXT: family.options.get("system_prompt", ""),
        prompt.PASSAGE_INTRO: family.options.get("passage_intro", ""),
        prompt.PASSAGE: image.strip() if isinstance(image, str) else "",
        prompt.QUESTION: question,
    }

    def fill(piece: int | str) -> str:
        return prompt.PLACEHOLDER.sub(lambda found: texts[found[0]], str(piece))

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
