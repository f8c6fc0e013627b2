"""Loads a checkpoint's tokenizer, and keeps users' text from producing its control tokens."""

import json
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers
import transformers

from rolebreak_jax.errors import RoleBreakError, reason

# For these model types AutoTokenizer picks LlamaTokenizer, which merges a run of spaces differently
# from SentencePiece, with which the models were trained. The generic class follows the files.
_GENERIC_TOKENIZER = ("blip-2", "instructblip")


def load_tokenizer(folder: Path, **hints: Any) -> Any:
    """Loads transformers' tokenizer. `hints`, a `config` or `tokenizer_type`, choose its class."""
    if not folder.is_dir():
        raise RoleBreakError(f"{folder} is missing: it should hold a tokenizer.")
    files = {}
    if (folder / "merges.txt").exists() and not (folder / "tokenizer.json").exists():
        # Qwen3.5's tokenizer class does not look for these by itself.
        files = {"vocab": str(folder / "vocab.json"), "merges": str(folder / "merges.txt")}
    loader = transformers.AutoTokenizer
    if getattr(hints.get("config"), "model_type", None) in _GENERIC_TOKENIZER:
        loader, hints = transformers.TokenizersBackend, {}
    try:
        tokenizer = loader.from_pretrained(folder, trust_remote_code=False, **hints, **files)
    # The Rust backend raises a bare Exception for a damaged file.
    except Exception as error:
        raise RoleBreakError(f"Cannot load the tokenizer in {folder}: {reason(error)}") from error
    # Without its files, transformers builds a tokenizer that knows only the control tokens.
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder) + 1:
        raise RoleBreakError(f"{folder} has no tokenizer vocabulary, such as tokenizer.json.")
    return tokenizer


class Tokenizer:
    """A tokenizer that reads `<image>` or `</s>` as plain text, unless `as_control` marked it.

    It works by renaming the control tokens with a random prefix. Splitting the prompt at them would
    be simpler, but this way a prompt is still tokenised as one string, exactly as in transformers.

    The control tokens are the special ones, and the image's token. Any other added token, such as
    `<think>` or a word that a fine-tune has learnt, is one token wherever it stands.
    """

    def __init__(self, original: Any, image_token_id: int | None = None):
        self._original: tokenizers.Tokenizer = original.backend_tokenizer
        self._mark, self._break = (f"\ue000{uuid.uuid4().hex}" for _ in range(2))
        state = json.loads(self._original.to_str())
        controls: list[str] = []
        for token in state["added_tokens"]:
            if token["special"] or token["id"] == image_token_id:
                controls.append(token["content"])
                token["content"] = self._mark + token["content"]
        state |= {"truncation": None, "padding": None, "post_processor": None}
        self._guarded = tokenizers.Tokenizer.from_str(json.dumps(state))
        # Renaming one added token changes the ids of those after it as well.
        self._real_id = {
            self._guarded.token_to_id(token["content"]): token["id"]
            for token in state["added_tokens"]
        }
        longest_first = sorted(controls, key=len, reverse=True)
        self._control = re.compile("|".join(map(re.escape, longest_first)) or "(?!)")

    def as_control(self, template: str) -> str:
        """Marks the control tokens in a trusted template, so that `encode` gives their ids."""
        marked = self._control.sub(lambda found: self._mark + found[0], template)
        return marked.replace(self._break, "")

    def as_plain(self, text: str) -> str:
        """Hides the control tokens of a user's text from `as_control`, which then restores them."""
        return self._control.sub(lambda found: found[0][0] + self._break + found[0][1:], text)

    def without_controls(self, text: str) -> str:
        return self._control.sub("", text)

    def encode(self, text: str) -> tuple[list[int], np.ndarray]:
        """Token ids, and each token's character range [T, 2]."""
        try:
            encoding = self._guarded.encode(text, add_special_tokens=False)
        except (TypeError, UnicodeError) as error:
            raise RoleBreakError("The text is not valid Unicode: check its encoding.") from error
        ids = [self._real_id.get(token, token) for token in encoding.ids]
        return ids, np.array(encoding.offsets, np.int64).reshape(-1, 2)

    def text(self, ids: Sequence[int]) -> str:
        return self._original.decode(list(ids))

    def token_text(self, token: int) -> str:
        """One token as it reads inside a text, with any leading space. A control token is named."""
        lead = self.encode("a")[0]  # Some decoders drop a space at the very start.
        whole = self._original.decode([*lead, token], skip_special_tokens=False)
        return whole.removeprefix(self.text(lead))

    def decode(self, ids: Sequence[int]) -> tuple[str, np.ndarray]:
        """Returns the text of generated ids, without leading spaces, and their ranges in it [T, 2].

        A token that holds only part of a character has an empty range.
        """
        return Detokenizer(self).decode(ids)


class Detokenizer:
    """`Tokenizer.decode` for ids that only grow. It works out each token's range once.

    Tokenising the text again could give other ids. So a token's range is what it adds to the text
    of the few tokens before it, which decide its spaces and hold any first bytes of its character.
    """

    def __init__(self, tokenizer: Tokenizer):
        self._text_of = tokenizer.text
        self._edges = [0]  # Where each settled token starts, and where the last one ends.
        self._context = 0  # The first of the tokens that are decoded together with a new one.

    def decode(self, ids: Sequence[int]) -> tuple[str, np.ndarray]:
        whole, edges = self._text_of(ids), self._edges
        pending: list[int] = []  # The ends of the tokens that do not make whole characters yet.
        for count in range(len(edges), len(ids) + 1):
            known = self._text_of(ids[self._context : len(edges) - 1])
            added = self._text_of(ids[self._context : count])[len(known) :]
            shared = added
            while not whole.startswith(shared, min(edges[-1], len(whole))):
                shared = shared[:-1]
            pending.append(edges[-1] + len(shared))
            if added and shared == added and not added.endswith("\ufffd"):
                self._context = len(edges) - 1
                edges += pending
                pending = []
        text = whole.lstrip()
        places = np.maximum.accumulate(edges + pending)[: len(ids) + 1] - (len(whole) - len(text))
        places = np.clip(places, 0, len(text))
        return text, np.stack([places[:-1], places[1:]], 1)
