"""The bodies that clients send, in OpenAI's form, and the errors that they get back."""

import secrets
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from rolebreak_jax.data.formats.evidence import stored_image
from rolebreak_jax.engine.capacities import MOST_ALTERNATIVES
from rolebreak_jax.errors import quoted, shortened

MOST_MESSAGES, MOST_PARTS, MOST_IMAGES, MOST_CHOICES, MOST_STOPS = 256, 64, 8, 4, 4
_ERROR_TYPES = {401: "authentication_error", 500: "server_error", 503: "server_error"}


class Refusal(Exception):
    """Ends a request with an HTTP status and an error in OpenAI's form."""

    def __init__(
        self, status: int, message: str, *, param: str | None = None, code: str | None = None
    ):
        super().__init__(message)
        kind = _ERROR_TYPES.get(status, "invalid_request_error")
        error = {"message": shortened(message), "type": kind, "param": param, "code": code}
        self.status, self.body = status, {"error": error}


class Text(msgspec.Struct, tag="text"):
    text: str


class Address(msgspec.Struct):
    url: str


class ImagePart(msgspec.Struct, tag="image_url"):
    image_url: Address | str

    def file(self) -> bytes:
        """The image's bytes. An address of any other kind than `data:` is never opened."""
        url = self.image_url if isinstance(self.image_url, str) else self.image_url.url
        kind, comma, _ = url[:200].lower().partition(",")
        if not (comma and kind.startswith("data:") and kind.endswith(";base64")):
            raise Refusal(
                400,
                f"The server fetches no address and opens no file, so it cannot use {quoted(url)}. "
                "Send the image itself, as data:image/jpeg;base64,...",
                param="messages",
            )
        content = stored_image(url, "A message").fetch()
        assert isinstance(content, bytes)
        return content


class ChatMessage(msgspec.Struct):
    role: Literal["system", "developer", "user", "assistant"]
    content: str | Annotated[list[Text | ImagePart], msgspec.Meta(max_length=MOST_PARTS)]

    @property
    def parts(self) -> list[Text | ImagePart]:
        return [Text(self.content)] if isinstance(self.content, str) else self.content


class Body(msgspec.Struct, kw_only=True):
    """What both routes take. A field that is not listed is ignored, and null means absent."""

    messages: Annotated[list[ChatMessage], msgspec.Meta(min_length=1, max_length=MOST_MESSAGES)]
    model: str | None = None

    def __post_init__(self) -> None:
        if len(self.images) > MOST_IMAGES:
            message = f"A conversation may have {MOST_IMAGES} images, not {len(self.images)}."
            raise Refusal(400, message, param="messages")

    @property
    def images(self) -> list[ImagePart]:
        return [p for message in self.messages for p in message.parts if isinstance(p, ImagePart)]


class DetectBody(Body):
    response: str


class StreamOptions(msgspec.Struct):
    include_usage: bool | None = None


class ResponseFormat(msgspec.Struct):
    type: str = "text"


_Positive = Annotated[int, msgspec.Meta(ge=1)]
_Stop = Annotated[str, msgspec.Meta(max_length=256)]


class ChatBody(Body):
    max_tokens: _Positive | None = None
    max_completion_tokens: _Positive | None = None
    temperature: Annotated[float, msgspec.Meta(ge=0, le=100)] | None = None
    top_p: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    top_k: int | None = None
    seed: int | None = None
    stop: _Stop | Annotated[list[_Stop], msgspec.Meta(max_length=MOST_STOPS)] | None = None
    n: Annotated[int, msgspec.Meta(ge=1, le=MOST_CHOICES)] | None = None
    logprobs: bool | None = None
    top_logprobs: Annotated[int, msgspec.Meta(ge=0, le=MOST_ALTERNATIVES)] | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None
    explain: bool | None = None  # Ours: gives each span the reasons for its score.
    # These are read only to refuse what cannot be done.
    tool_choice: str | dict[str, msgspec.Raw] | None = None
    function_call: str | dict[str, msgspec.Raw] | None = None
    response_format: ResponseFormat | None = None
    modalities: list[str] | None = None
    logit_bias: dict[str, float] | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        unforced, no_penalty = (None, "auto", "none"), "it applies no penalty or bias to tokens"
        unmet = {
            "tool_choice": self.tool_choice not in unforced and "it calls no tools",
            "function_call": self.function_call not in unforced and "it calls no functions",
            "response_format": (self.response_format or ResponseFormat()).type != "text"
            and "it writes only plain text",
            "modalities": self.modalities not in (None, ["text"]) and "it writes only text",
            "logit_bias": self.logit_bias and no_penalty,
            "frequency_penalty": self.frequency_penalty and no_penalty,
            "presence_penalty": self.presence_penalty and no_penalty,
            "top_logprobs": self.top_logprobs and not self.logprobs and "logprobs is not true",
        }
        for name, why in unmet.items():
            if why:
                raise Refusal(400, f"The server cannot honour {name}, because {why}.", param=name)

    def choices(self, usual_limit: int) -> list[dict[str, Any]]:
        """The fields of each choice's `Options`. Without a temperature, decoding is greedy."""
        stops = [self.stop] if isinstance(self.stop, str) else self.stop or []
        shared: dict[str, Any] = {
            "max_new_tokens": self.max_completion_tokens or self.max_tokens or usual_limit,
            "stop": tuple(filter(None, stops)),
        }
        if self.temperature and self.top_p != 0 and self.top_k != 1:
            shared |= {"temperature": self.temperature, "top_p": self.top_p or 1.0}
        # Requests that give no seed should differ, but a greedy one must always be the same.
        seed = secrets.randbits(31) * ("temperature" in shared) if self.seed is None else self.seed
        return [shared | {"seed": seed + index} for index in range(self.n or 1)]


BodyT = TypeVar("BodyT", bound=Body)


def parse(content: bytes, kind: type[BodyT]) -> BodyT:
    try:
        return msgspec.json.decode(content.removeprefix(b"\xef\xbb\xbf"), type=kind)
    except msgspec.ValidationError as error:
        place = str(error).partition(" - at `$.")[2].rstrip("`")
        raise Refusal(400, f"The request is not valid: {error}.", param=place or None) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refusal(400, f"The body cannot be read as JSON in UTF-8: {error}.") from None
