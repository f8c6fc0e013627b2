"""One self-contained page on which a person marks the words of many responses right or wrong."""

import base64
import dataclasses
import hashlib
import io
import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from PIL import Image

from rolebreak_jax import progress, storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.report.pages import render

_LARGEST_SIDE, _QUALITY = 512, 65  # A photograph then adds about 30 kB to the page.
_THREADS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Word:
    """Characters `start:end` of a response, which can be marked."""

    start: int
    end: int
    probability: float | None = None  # None if no probe has scored it.
    flagged: bool = False
    unfamiliar: bool = False
    label: bool | None = None  # Whether a workdir has it as hallucinated.
    category: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Card:
    """One response, with its image."""

    name: str  # What the page calls it.
    image: object  # Cards with an equal value share one picture.
    evidence: Callable[[], Image.Image | str]  # Opens the image, or gives the passage.
    prompt: str
    text: str
    words: Sequence[Word] = ()
    # The fields that identify its row in the export. None if it cannot be marked.
    row: dict[str, str] | None = None
    says_yes: bool | None = None  # For the answer to a yes/no question, which one it is.
    note: str = ""  # Why it has no verdict, or only part of one.

    @property
    def doubt(self) -> float:
        """Its highest score or, with labels, the probe's strongest disagreement with one."""
        gaps = [abs((word.probability or 0) - bool(word.label)) for word in self.words]
        return max(gaps, default=0)


def write_review_page(
    path: storage.PathLike,
    cards: Sequence[Card],
    *,
    title: str,
    commands: Sequence[str],
    notice: str = "",
    labeller: str | None = None,
    by_category: bool = False,
) -> None:
    """Writes a page that needs no other file and makes no network request.

    Args:
      path: The file to write.
      cards: The responses, in the input's order.
      title: What is being reviewed.
      commands: What to run with the exported file.
      notice: What a reader should know of the probe or the model.
      labeller: The model that made the words' labels, if one did.
      by_category: Whether a label holds for all of a response's words of one category.
    """
    # The page shows the most doubtful cards first, so a browser should read their pictures first.
    openers = {card.image: card.evidence for card in sorted(cards, key=lambda card: -card.doubt)}
    shown: dict[object, dict[str, str]] = {}
    with (
        ThreadPoolExecutor(_THREADS) as pool,
        progress.bar("Drawing", len(openers), "images") as advance,
    ):
        for image, evidence in zip(openers, pool.map(_shown, openers.values()), strict=True):
            shown[image] = evidence
            advance(1)
    places = {image: place for place, image in enumerate(shown)}
    listed = [_fields(card, shown[card.image]) | {"picture": places[card.image]} for card in cards]
    page = render(
        "review.html",
        title=title,
        commands=commands,
        notice=notice,
        has_labels=any(word.label is not None for card in cards for word in card.words),
        data={"cards": listed, "labeller": labeller, "byCategory": by_category},
        pictures=[each.get("picture", "") for each in shown.values()],
    )
    storage.write_text(path, page)


def _shown(open_evidence: Callable[[], Image.Image | str]) -> dict[str, str]:
    """A small `picture` in base64, or a `passage`, or the `problem` with it; and its `digest`."""
    try:
        evidence = open_evidence()
    except RoleBreakError as error:
        return {"problem": str(error), "digest": ""}
    if isinstance(evidence, str):
        return {"passage": evidence, "digest": evidence}
    digest = hashlib.sha256(evidence.tobytes()).hexdigest()
    evidence.thumbnail((_LARGEST_SIDE, _LARGEST_SIDE))
    evidence.info.clear()  # A page is for sharing, and a photograph's comments may be private.
    evidence.save(file := io.BytesIO(), "WEBP", quality=_QUALITY, method=2)
    return {"picture": base64.b64encode(file.getvalue()).decode(), "digest": digest}


def _fields(card: Card, shown: dict[str, str]) -> dict[str, Any]:
    # Marks are kept under this key, so they follow a response into any later page that has it.
    content = json.dumps([shown["digest"] or card.name, card.prompt, card.text])
    row = card.row
    if row is not None and "passage" in shown and "image" not in row:
        row = row | {"context": shown["passage"]}
    return {
        "key": hashlib.sha256(content.encode()).hexdigest()[:20],
        "name": card.name,
        "prompt": card.prompt,
        "text": card.text,
        "passage": shown.get("passage"),
        "note": card.note or shown.get("problem", ""),
        "row": row,
        "saysYes": card.says_yes,
        "doubt": round(card.doubt, 4),
        "words": [_as_list(word) for word in sorted(card.words, key=lambda word: word.start)],
    }


def _as_list(word: Word) -> list[object]:
    """In the order in which review.js reads them. Names would double the page's data."""
    probability = None if word.probability is None else round(word.probability, 3)
    marks = int(word.flagged), int(word.unfamiliar)
    return [word.start, word.end, probability, *marks, word.label, word.category]
