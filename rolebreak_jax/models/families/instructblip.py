"""InstructBLIP with Vicuna: 32 image tokens that depend on the question, then the question."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.tokenizer import Tokenizer, load_tokenizer
from rolebreak_jax.models.loading.weights import Naming, decoder_rules
from rolebreak_jax.models.prompts import QUESTION, Template
from rolebreak_jax.models.towers.qformer import ENCODER_RULES, QFormerEncoder
from rolebreak_jax.padding import pad_to, power_of_two


class InstructBlip(Family):
    name = "instructblip"
    has_chat = False
    defaults: ClassVar = {}
    reads_question = True

    def build_encoder(self) -> QFormerEncoder:
        self.cell_count = self.config.num_query_tokens
        eps = self.config.vision_config.layer_norm_eps
        return QFormerEncoder(self.config, reads_text=True, tower_eps=eps)

    def naming(self) -> Naming:
        return Naming(
            rules=(*decoder_rules("language_model.model", "language_model.lm_head"), *ENCODER_RULES)
        )

    def template(self) -> Template:
        # The start token comes after the image, so the `sys` source is empty.
        start = self.original_tokenizer.bos_token_id
        return Template((self.image_token_id, start, QUESTION))

    @property
    def image_token_id(self) -> int:
        # The 2023 checkpoints name no image token. Any id that no text is tokenised to will do.
        stated = self.config.image_token_index
        return self.decoder_config.vocabulary - 1 if stated is None else stated

    @functools.cached_property
    def stop_ids(self) -> frozenset[int]:
        # config.json's start and end ids are wrong. The model ends with the tokenizer's, or id 0.
        return frozenset({self.original_tokenizer.eos_token_id, 0})

    def question_room(self, image: PreparedImage) -> int:
        positions = self.config.qformer_config.max_position_embeddings
        return min(super().question_room(image), positions - 2)

    def render(self, conversation: Conversation) -> tuple[list[int], list[int]]:
        # A question that is too long is refused now, while the error can still name its row.
        self._words(conversation.question)
        return super().render(conversation)

    def encoder_inputs(
        self, image: PreparedImage, questions: Sequence[str]
    ) -> dict[str, np.ndarray]:
        words = [self._words(question) for question in questions]
        longest = max(power_of_two(max(map(len, words))), 32)
        longest = min(longest, self.config.qformer_config.max_position_embeddings)
        count = [power_of_two(len(words))]
        return image.inputs | {
            "words": pad_to(np.stack([pad_to(ids, [longest]) for ids in words]), count),
            "lengths": pad_to(np.array([len(ids) for ids in words]), count),
        }

    @functools.cached_property
    def _bert(self) -> tuple[Any, Tokenizer]:
        original = load_tokenizer(self.folder / "qformer_tokenizer", tokenizer_type="bert")
        return original, Tokenizer(original)

    def _words(self, question: str) -> np.ndarray:
        original, tokenizer = self._bert
        ids = [original.cls_token_id, *tokenizer.encode(question)[0], original.sep_token_id]
        if len(ids) > (limit := self.config.qformer_config.max_position_embeddings):
            raise RoleBreakError(
                f"The prompt takes {len(ids)} tokens in the Q-Former, whose context length is "
                f"{limit}. Shorten the text."
            )
        return np.array(ids)
