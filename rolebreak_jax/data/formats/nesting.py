"""Flattens what is nested in a record: conversations, lists of one item, and inner objects."""

import re
from collections.abc import Iterator
from typing import Any

from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.data.formats.names import CONVERSATIONS, RESPONSE_RANKS, USUAL
from rolebreak_jax.data.formats.records import Record, column_name

_SPEAKERS = {
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "model", "bot"), "assistant"),
    **dict.fromkeys(("system", "developer", "tool", "function", "functioncall", "observation"), ""),
}
_DEEPEST, _MOST_ITEMS = 7, 4  # How far into nested values the dotted names reach.
_LISTS_OF_ONE = frozenset((*USUAL["image"], *USUAL["response"]))
# A record with one of these is about one exchange, and any earlier turns are only its history.
_OWN_TURN = (*USUAL["prompt"][:4], *RESPONSE_RANKS[0], *RESPONSE_RANKS[1])
_QWEN_IMAGE = re.compile(r"(?:Picture \d+: ?)?<img>(.*?)</img>\n?")


def flatten(record: Record) -> list[Record]:
    """Gives nested values names of their own, and each exchange of a conversation a record.

    The value at `{"choices": [{"text": ...}]}` gets the name `choices.0.text`. A conversation in
    the column `messages` gives `messages.user`, `messages.assistant` and `messages.image`.
    """
    if not any(isinstance(value, dict | list) for value in record.fields.values()):
        return [record]
    fields: dict[str, Any] = {}
    conversations = {}
    for column, value in record.fields.items():
        for name, inner in _walk(column, value, _DEEPEST):
            if _is_conversation(inner):
                conversations[name] = inner
            else:
                fields.setdefault(name, _single(inner) if name in _LISTS_OF_ONE else inner)
    if {"custom_id", "response.status_code"} <= fields.keys():
        fields.pop("id", None)  # In the results of a batch, this is only the server's own number.
    own_turn = any(isinstance(fields.get(name), str) for name in _OWN_TURN)
    for name in () if own_turn else conversations.keys() & CONVERSATIONS:
        if unknown := [turn for turn in conversations[name] if _speaker(turn) is None]:
            raise record.error(
                f"{name!r} has a turn by {quoted(unknown[0].get('role') or unknown[0].get('from'))}"
                ". Call the speakers 'user' and 'assistant'."
            )
    talks = {name: _exchanges(turns) for name, turns in conversations.items()}
    main = None if own_turn else next((name for name in CONVERSATIONS if talks.get(name)), None)
    records = []
    for index in range(len(talks[main]) if main else 1):
        turns = {
            f"{name}.{part}": value
            for name, exchanges in talks.items()
            if exchanges
            for part, value in exchanges[index if name == main else -1].items()
        }
        origin = f"{record.origin}, turn {index + 1}" if index else record.origin
        records.append(Record(turns | fields, origin))
    return records


def _walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    yield name, value
    if depth and isinstance(value, dict | list) and not _is_conversation(value):
        items = value.items() if isinstance(value, dict) else enumerate(value[:_MOST_ITEMS])
        for key, inner in items:
            yield from _walk(f"{name}.{column_name(str(key))}", inner, depth - 1)


def _single(value: Any) -> Any:
    """The item of a list of one, and the path or bytes of an object that describes an image."""
    while isinstance(value, list) and len(value) <= 1:
        value = value[0] if value else None
    if isinstance(value, dict) and value.keys() & {"bytes", "path", "url", "data"}:
        return value.get("bytes") or value.get("data") or value.get("path") or value.get("url")
    return value


def _is_conversation(value: Any) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(turn, dict) and ("role" in turn or "from" in turn) for turn in value)
    )


def _speaker(turn: dict[str, Any]) -> str | None:
    """Gives "user" or "assistant", "" for a turn that is not read, or None if it is unknown."""
    return _SPEAKERS.get(re.sub("[^a-z]", "", str(turn.get("role") or turn.get("from")).lower()))


def _exchanges(turns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each question with its reply, and the images last shown. System and tool turns are unread."""
    exchanges: list[dict[str, Any]] = []
    for turn in turns:
        if not (speaker := _speaker(turn)):
            continue
        texts, images = _parts(turn)
        if not exchanges or (speaker == "user" and "assistant" in exchanges[-1]):
            exchanges.append({"shown": []})
        exchange = exchanges[-1]
        if texts:
            exchange[speaker] = "\n".join([*filter(None, [exchange.get(speaker)]), *texts])
        if speaker == "user":
            exchange["shown"] += images
    shown = None
    for exchange in exchanges:
        exchange["image"] = shown = _single(exchange.pop("shown")) or shown
    return exchanges


def _parts(turn: dict[str, Any]) -> tuple[list[str], list[Any]]:
    """A turn's texts and images, in the spellings of OpenAI, Anthropic, Gemini, Ollama and Qwen."""
    content: Any = next(
        (turn[k] for k in ("content", "value", "parts") if turn.get(k) is not None), []
    )
    texts = []
    images = list(turn["images"]) if isinstance(turn.get("images"), list) else []
    for part in content if isinstance(content, list) else [content]:
        part = part if isinstance(part, dict) else {"text": part}
        is_reasoning = part.get("thought") or part.get("type") in ("reasoning", "thinking")
        if isinstance(text := part.get("text"), str) and not is_reasoning:
            images += _QWEN_IMAGE.findall(text)
            texts.append(_QWEN_IMAGE.sub("", text))
        keys = ("image_url", "image", "url", "path", "source", "inline_data", "inlineData")
        images += [part[key] for key in keys if part.get(key)][:1]
    return texts, images
