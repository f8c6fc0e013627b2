"""MiniGPT-4 with Vicuna v0, in the folder that `rolebreak convert` assembles."""

import functools
from typing import ClassVar

from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.weights import Naming, decoder_rules
from rolebreak_jax.models.prompts import QUESTION, SYSTEM_TEXT, Template
from rolebreak_jax.models.towers.qformer import ENCODER_RULES, QFormerEncoder

SYSTEM_PROMPT = (
    "Give the following image: <Img>ImageContent</Img>. You will be able to see the image once I "
    "provide it to you. Please answer my questions."
)
# The norm after the tower uses torch's default epsilon, while the tower's blocks use 1e-6. BLIP-2's
# config has only one field for both.
TOWER_EPS = 1e-5


class MiniGPT4(Family):
    name = "minigpt4"
    has_chat = False
    defaults: ClassVar = {"system_prompt": SYSTEM_PROMPT}
    stop_text = "###"

    def build_encoder(self) -> QFormerEncoder:
        self.cell_count = self.config.num_query_tokens
        return QFormerEncoder(self.config, reads_text=False, tower_eps=TOWER_EPS)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules("language_model.model", "language_model.lm_head"),
                *ENCODER_RULES,
                (r"^qformer\.embeddings\.", "qformer."),
            )
        )

    def template(self) -> Template:
        # The original tokenises the texts on either side of the image separately.
        before = f"{SYSTEM_TEXT}###Human: <Img>"
        after = f"</Img> {QUESTION}###Assistant:"
        start = self.original_tokenizer.bos_token_id
        return Template((start, before, self.image_token_id, after))

    @property
    def image_token_id(self) -> int:
        # The vocabulary has no image token, so the unknown token stands in for it. No text produces
        # that token, because the tokenizer falls back to bytes.
        return self.original_tokenizer.unk_token_id

    @functools.cached_property
    def stop_ids(self) -> frozenset[int]:
        # Some copies of Vicuna v0 have the wrong ids in their config.
        return frozenset({self.original_tokenizer.eos_token_id})
