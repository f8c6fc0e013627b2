"""A plain Llama, Qwen or GPT-2 whose "image" is a passage of text."""

from typing import Any, ClassVar

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families import prompt
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.loading import gpt2
from rolebreak_jax.models.loading.tensors import Tensors
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases


class Text(Family):
    name = "text"
    defaults: ClassVar = {"system_prompt": "", "passage_intro": "The image shows:"}
    reads_text = True
    fixed_size = False

    def build_encoder(self) -> None:
        return None

    def naming(self) -> Naming:
        return Naming(
            rules=decoder_rules("model", "lm_head"),
            aliases=prefix_aliases("model", "lm_head"),
            # A text-only save of Qwen3.5 may keep its tower and its multi-token prediction head.
            ignored=(r"^(visual|mtp)\.",),
        )

    def tensors(self, stored: Tensors) -> Tensors:
        return gpt2.in_common_layout(stored) if self.config.model_type == "gpt2" else stored

    def template(self) -> prompt.Template:
        system = bool(self.options["system_prompt"])
        intro = f"{prompt.PASSAGE_INTRO} " if self.options["passage_intro"] else ""
        lead = f"{intro}{prompt.PASSAGE}\n"
        template = prompt.chat_template(self.folder, self.original_tokenizer, system, lead)
        if template is not None:
            return template
        text = f"{lead}Question: {prompt.QUESTION}\nAnswer:"
        plain = prompt.Template((f"{prompt.SYSTEM_TEXT}\n{text}" if system else text,))
        return prompt.with_bos(plain, self.original_tokenizer)

    def prepare(self, image: str) -> Evidence:
        if not image.strip():
            raise RoleBreakError("The passage is empty.")
        return Evidence(inputs={}, cells=np.zeros(0, int), passage=image.strip())

    def preprocessing(self) -> dict[str, Any]:
        return {}
