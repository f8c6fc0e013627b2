"""A plain Llama, Qwen or GPT-2 whose "image" is a passage of text."""

from typing import Any, ClassVar

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models import prompts
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.gpt2 import in_common_layout
from rolebreak_jax.models.loading.tensors import Tensors
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases


class Text(Family):
    name = "text"
    has_chat = False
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
        return in_common_layout(stored) if self.config.model_type == "gpt2" else stored

    def template(self) -> prompts.Template:
        system = bool(self.options["system_prompt"])
        intro = f"{prompts.PASSAGE_INTRO} " if self.options["passage_intro"] else ""
        lead = f"{intro}{prompts.PASSAGE}\n"
        template = prompts.chat_template(self.folder, self.original_tokenizer, system, lead)
        if template is not None:
            return template
        text = f"{lead}Question: {prompts.QUESTION}\nAnswer:"
        plain = prompts.Template((f"{prompts.SYSTEM_TEXT}\n{text}" if system else text,))
        return prompts.with_bos(plain, self.original_tokenizer)

    def prepare(self, image: str) -> PreparedImage:
        if not image.strip():
            raise RoleBreakError("The passage is empty.")
        return PreparedImage(inputs={}, cells=np.zeros(0, int), passage=image.strip())

    def preprocessing(self) -> dict[str, Any]:
        return {}
