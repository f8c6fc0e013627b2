"""What a family adds to the shared decoder: an image encoder and a prompt format."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import transformers
from flax import nnx

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.limits import MAX_PIXELS
from rolebreak_jax.models.chat import Chat
from rolebreak_jax.models.conversation import Conversation, PreparedImage, tokenize
from rolebreak_jax.models.loading.tensors import Tensors
from rolebreak_jax.models.loading.tokenizer import Tokenizer, load_tokenizer
from rolebreak_jax.models.loading.weights import Naming
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.decoder_config import read_decoder_config
from rolebreak_jax.models.prompts import (
    PASSAGE_INTRO,
    SYSTEM_TEXT,
    PromptFormat,
    Template,
    chat_template,
    with_bos,
)
from rolebreak_jax.models.towers.vision import side_of


class Network(nnx.Module):
    """A model's parameters: an image encoder, if it has one, and the decoder.

    The encoder turns a batch of `Family.encoder_inputs` into the decoder's `image_embeddings`.
    """

    def __init__(self, encoder: nnx.Module | None, decoder: Decoder):
        self.encoder, self.decoder = encoder, decoder


class Family(abc.ABC):
    """One kind of model: its encoder, its prompt format and its tensors' names.

    A family is built from a checkpoint's config and tokenizer files. It reads no weights.
    """

    name: ClassVar[str]
    defaults: ClassVar[dict[str, Any]] = {"system_prompt": ""}  # Its options, with their defaults.
    # The image processor to use if the checkpoint does not name one.
    image_processor_type: ClassVar[str] = "BlipImageProcessor"
    stop_text: ClassVar[str] = ""
    # The tokens that end a turn, which a checkpoint's configs do not always name.
    stop_tokens: ClassVar[tuple[str, ...]] = ()
    reads_text: ClassVar[bool] = False  # Whether a passage takes the image's place.
    reads_question: ClassVar[bool] = False  # Whether image tokens depend on the question.
    has_chat: ClassVar[bool] = True  # Whether a chat template in its files is one for images.
    fixed_size: ClassVar[bool] = True  # Whether all images take the same number of tokens.
    notice: ClassVar[str] = ""  # A line about the model's limits, shown with its results.
    most_new_tokens: ClassVar[int | None] = None  # Generation stops here, whatever is asked for.
    cell_count: int = 0

    def __init__(self, folder: Path, config: Any, options: dict[str, Any]):
        if unknown := options.keys() - self.defaults.keys():
            raise RoleBreakError(
                f"{', '.join(sorted(unknown))} does not apply to the {self.name} family, whose "
                f"options are: {', '.join(self.defaults) or 'none'}."
            )
        self.folder, self.config, self.options = folder, config, self.defaults | options
        text = config.get_text_config()
        tied = any(getattr(part, "tie_word_embeddings", False) for part in (config, text))
        self.decoder_config = read_decoder_config(text, tied=tied)
        self.network = Network(self.build_encoder(), Decoder(self.decoder_config))

    @classmethod
    def read_config(cls, fields: dict[str, Any]) -> Any:
        """The content of config.json as a config object, with transformers' defaults filled in."""
        return transformers.AutoConfig.for_model(**fields)

    def tensors(self, stored: Tensors) -> Tensors:
        """Converts the stored tensors to the layout that `naming` expects. Most need no change."""
        return stored

    def settle_tying(self, has_output_layer: Callable[[], bool]) -> None:  # noqa: B027
        """Lets a family whose config cannot be trusted see whether an output layer is stored."""

    def keep_first(self, layers: int, generates: bool) -> None:
        """Measures only the first `layers` layers, and drops the rest unless it `generates`."""
        config = self.decoder_config
        counts = [config.front(depth).attention_layers for depth in range(1, config.depth + 1)]
        if not 1 <= layers <= config.depth or not counts[layers - 1]:
            raise RoleBreakError(
                f"layers must be from {counts.index(1) + 1} to {config.depth} for this model, not "
                f"{layers}."
            )
        if layers < config.depth:
            # Recurrent layers after the last attention layer would change no allocation.
            layers = counts.index(counts[layers - 1]) + 1
            kept = config if generates else config.front(layers)
            self.decoder_config = dataclasses.replace(kept, first_layers=layers)
            self.network = Network(self.network.encoder, Decoder(self.decoder_config))

    def with_options(self, changes: dict[str, Any]) -> Self:
        """Returns a copy with other options. They must not be ones that shape the network."""
        other = copy.copy(self)
        other.options = self.options | changes
        for name in vars(self).keys() - {"original_tokenizer", "tokenizer"}:
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        return other

    def unroll(self) -> None:
        self.decoder_config = self.decoder_config.unrolled()
        self.network = Network(self.network.encoder, Decoder(self.decoder_config))

    @abc.abstractmethod
    def build_encoder(self) -> nnx.Module | None: ...

    @abc.abstractmethod
    def naming(self) -> Naming: ...

    def template(self) -> Template:
        """Returns the prompt's template, with exactly one image token or `prompts.PASSAGE`."""
        system = bool(self.options["system_prompt"])
        template = chat_template(self.folder, self.original_tokenizer, system)
        if template is None:
            raise RoleBreakError(f"{self.folder} has no chat template.")
        return with_bos(template, self.original_tokenizer)

    def with_image_markers(self, prompt: str) -> str:
        """Adds to a rendered template whatever text the processor puts around each image."""
        return prompt

    @functools.cached_property
    def chat(self) -> Chat:
        return Chat(self)

    def prepare(self, image: Any) -> PreparedImage:
        """Prepares an image or passage. By default, the tower takes squares of one fixed size."""
        if edge := self.image_processor.size.get("shortest_edge"):
            self.check_area(image, edge**2 * max(image.size) // min(image.size))
        pixels = self.image_processor(image, return_tensors="np")["pixel_values"][0]
        return PreparedImage(
            inputs={"pixels": self._checked(pixels)}, cells=np.arange(self.cell_count)
        )

    def check_area(self, image: Any, area: int) -> None:
        """Refuses an image that would have this many pixels on its way to the tower."""
        if area > MAX_PIXELS:
            raise RoleBreakError(
                f"An image of {image.width} x {image.height} pixels would have {area:,} once it is "
                f"resized or padded for this model, and the limit is {MAX_PIXELS:,}. Crop it."
            )

    def _checked(self, pixels: np.ndarray) -> np.ndarray:
        side = side_of(self.config.vision_config.image_size)
        if pixels.shape[-2:] != (side, side):
            raise RoleBreakError(
                f"{self.folder}: preprocessor_config.json makes images of {pixels.shape[-2:]} "
                f"pixels, but config.json expects {(side, side)}."
            )
        return pixels

    def encoder_inputs(
        self, image: PreparedImage, questions: Sequence[str]
    ) -> dict[str, np.ndarray]:
        return image.inputs

    def preprocessing(self) -> dict[str, Any]:
        """Returns the image processor's settings, which are part of `Model.prompt_identity`."""
        keys = ("image_mean", "image_std", "resample")
        return {key: np.array(getattr(self.image_processor, key), float).tolist() for key in keys}

    @functools.cached_property
    def stop_ids(self) -> frozenset[int]:
        settings = self.folder / "generation_config.json"
        stated = [
            self.original_tokenizer.eos_token_id,
            self.config.get_text_config().eos_token_id,
            storage.read_json(settings).get("eos_token_id") if settings.exists() else None,
            *map(self.original_tokenizer.get_added_vocab().get, self.stop_tokens),
        ]
        return frozenset(int(i) for ids in stated if ids is not None for i in np.ravel(ids))

    @functools.cached_property
    def original_tokenizer(self) -> Any:
        return load_tokenizer(self.folder, config=self.config)

    @functools.cached_property
    def tokenizer(self) -> Tokenizer:
        return Tokenizer(self.original_tokenizer, getattr(self.config, "image_token_id", None))

    @functools.cached_property
    def prompt_format(self) -> PromptFormat:
        fixed = {
            SYSTEM_TEXT: self.options.get("system_prompt", ""),
            PASSAGE_INTRO: self.options.get("passage_intro", ""),
        }
        return PromptFormat(self.tokenizer, self.template(), fixed)

    @functools.cached_property
    def image_processor(self) -> Any:
        return self.stated_image_processor()

    def stated_image_processor(self, **changes: Any) -> Any:
        """The image processor that the checkpoint describes, with some of its settings changed."""
        # Newer checkpoints keep these settings inside the processor's file.
        outer = self.folder / "processor_config.json"
        settings = storage.read_json(outer).get("image_processor") if outer.exists() else None
        settings = settings or storage.read_json(self.folder / "preprocessor_config.json")
        stated = str(settings.get("image_processor_type") or self.image_processor_type)
        # Always use the PIL processor. The torchvision one resizes a little differently, and is not
        # always installed.
        name = stated.removesuffix("Fast").removesuffix("Pil") + "Pil"
        if not hasattr(transformers, name):
            raise RoleBreakError(f"{self.folder} names an unknown image processor, {stated}.")
        return getattr(transformers, name).from_dict(settings | changes)

    @property
    def image_token_id(self) -> int:
        return self.config.image_token_id

    def question_room(self, image: PreparedImage) -> int:
        """Returns a safe limit on the tokens of a question and its response about the image."""
        prompt = tokenize(self, Conversation.about(image, ""))
        # The margin of 8 allows for text that is tokenised differently once it is in the prompt.
        return self.decoder_config.context_length - len(prompt.ids) - 8

    def render(self, conversation: Conversation) -> tuple[list[int], list[int]]:
        """Returns the prompt's ids, with one placeholder an image, and the places of a passage."""
        image, question = conversation.single_turn()
        return self.prompt_format.encode(question, image.passage)
