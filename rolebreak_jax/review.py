"""What the review page shows: the results of `detect --input`, or the labels of a workdir."""

import collections
import dataclasses
import functools
import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy.special import expit

from rolebreak_jax import progress, storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, Example
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.data.inputs import InputRow
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.results import run_title
from rolebreak_jax.experiments.train import scored_rows
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.method.artifact import INDEX
from rolebreak_jax.method.record import check_compatible, read_record
from rolebreak_jax.report.review_page import Card, Word, write_review_page
from rolebreak_jax.store.features import Features, Labels, load_examples, load_features
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.units import ANSWERS, MENTION, own_answers, unit_named

Line = dict[str, Any]  # One of `detect --input`.
_EXPORT = "labels.jsonl"  # As review.js names the file.


def review_batch(
    path: str,
    model_flags: Mapping[str, object],
    notice: str,
    results: Sequence[tuple[InputRow, Line]],
) -> None:
    """Writes the page for a batch. Only the words that a person marks are exported."""
    places = {row.place for row, line in results if "error" not in line}
    folder = places.pop() if len(places) == 1 else ""
    cards, times = [], collections.Counter[str]()
    for number, (row, line) in enumerate(results, 1):
        times[row.id] += 1  # An input's ids may repeat, but those of labels may not.
        card = _batch_card(row, line)
        if card.words and row.history:
            card = dataclasses.replace(card, note="A probe cannot learn from a conversation.")
        elif card.words:
            id = row.id if times[row.id] == 1 else f"{row.id}#{number}"
            card = dataclasses.replace(card, row={"id": id} | _image_field(row, folder, path))
        cards.append(card)
    images = f" --images={shlex.quote(folder)}" if folder else ""
    model = " ".join(f"--{name}={shlex.quote(str(value))}" for name, value in model_flags.items())
    commands = [
        f"rolebreak extract {model} --benchmark=custom "
        f"--annotations={_EXPORT}{images} --workdir=runs/reviewed",
        "rolebreak train --tune --workdir=runs/reviewed",
    ]
    write_review_page(
        path, cards, title=str(model_flags["model"]), commands=commands, notice=notice
    )
    progress.note(f"The page to review is {path}.")


def _batch_card(row: InputRow, line: Line) -> Card:
    card = Card(
        name=row.id if row.id == row.image_id else f"{row.id}, {row.image_id}",
        image=(row.place, row.image_id),
        evidence=row.evidence,
        prompt=line["prompt"],
        # The flags belong to the unrepaired text.
        text=line["original"] if "original" in line else line.get("text", ""),
    )
    if "error" in line:
        return dataclasses.replace(card, note=f"Failed: {line['error']}")
    spans = line["original_spans" if "original" in line else "spans"]
    names = "start", "end", "probability", "flagged", "category"
    words = [Word(**{k: s[k] for k in names}, unfamiliar=bool(s["unfamiliar"])) for s in spans]
    note = "The token limit cut this response short." if line["truncated"] else ""
    if not spans:
        note = f"Nothing was scored ({line['unscored']}). {note}".strip()
    if spans and unit_named(line["unit"]).is_short_answer:
        says_yes = ANSWERS[spans[0]["text"].capitalize()]
        return dataclasses.replace(card, words=words, note=note, says_yes=says_yes)
    if "original" not in line and not unit_named(line["unit"]).is_short_answer:
        words += [Word(start=word["start"], end=word["end"]) for word in line["unchecked"]]
    return dataclasses.replace(card, words=words, note=note)


def _image_field(row: InputRow, folder: str, page: str) -> dict[str, str]:
    """How the export names the row's image, so that `extract` will find it."""
    if folder:
        return {"image": row.image_id}
    if row.place:
        place = row.place if storage.is_remote(row.place) else os.path.abspath(row.place)
        return {"image": os.path.join(place, row.image_id)}
    if isinstance(evidence := row.evidence(), str):
        return {}  # The page exports the passage itself.
    # An image from inside a dataset has no file to name, so it is given one beside the page.
    file = storage.as_path(f"{page}.images") / f"{row.stamp().replace(' ', '-')}.png"
    if not file.exists():
        with storage.writing(file) as target:
            evidence.save(target, "PNG")
    return {"image": str(file) if storage.is_remote(file) else os.path.abspath(file)}


def review_workdir(
    path: storage.PathLike,
    workdir: str,
    *,
    images: str | None = None,
    contexts: str | None = None,
    labels: Labels = None,
    allow_partial: bool = False,
) -> None:
    """Writes the page for a workdir. The export has all its labels, with a person's corrections."""
    features = load_features(workdir, allow_partial=allow_partial, labels=labels)
    examples = load_examples(workdir, allow_partial=allow_partial, labels=labels)
    manifest = features.manifest
    if not len(features):
        raise RoleBreakError(f"{workdir} has no labelled word to review.")
    if any(example.answers for example in examples):
        raise RoleBreakError(f"The labels of {workdir} are people's answers. Correct their file.")
    open_evidence: Callable[[str], Image.Image | str]
    open_evidence = Passages(contexts) if contexts else Images(images)
    open_evidence(examples[0].image_id)  # A wrong folder would give a page without pictures.
    folder = storage.as_path(workdir) / "probe"
    probe = load_probe(folder) if storage.exists(folder / INDEX) else None
    record, words = read_record(probe.info if probe else None), _stored_words(features, probe)
    command = f"rolebreak train --tune --workdir={shlex.quote(workdir)} --labels={_EXPORT}"
    if record.adaptations:
        command = f"# Repeat your `rolebreak adapt` command, with --labels={_EXPORT}"
    cards = [_stored_card(e, features, words[e.id], open_evidence) for e in examples]
    write_review_page(
        path,
        cards,
        title=run_title(features),
        commands=[command],
        notice=record.origin,
        labeller=manifest.settings.get(MODEL_LABELLED),
        by_category=manifest.scored_unit.names_objects,
    )


def _stored_words(features: Features, probe: Probe | None) -> dict[str, list[tuple[str, Word]]]:
    """Each example's rows with their texts, scored if the workdir has a probe."""
    manifest, shown = features.manifest, np.ones(len(features), bool)
    if manifest.scored_unit.is_short_answer:  # One of the two answers stands for the question.
        shown = own_answers(features) if manifest.has_logprobs else features.answers == 1
    scores, threshold = np.full(len(features), np.nan), 0.0
    if probe:
        check_compatible(probe, manifest.model, manifest.prompt)
        scale = probe.calibration.probability if probe.calibration else expit
        scores, threshold = scale(scored_rows(probe, features).logits), probe.threshold
        if read_record(probe.info).unit == MENTION.stored_name:  # It may be adapted, from words.
            scores = np.where(features.categories != "", scores, np.nan)
    words = collections.defaultdict(list)
    for row in np.flatnonzero(shown):
        word = Word(
            start=int(features.starts[row]),
            end=int(features.ends[row]),
            probability=None if np.isnan(scores[row]) else float(scores[row]),
            flagged=bool(scores[row] > threshold),
            label=bool(features.labels[row]),
            category=str(features.categories[row]),
        )
        words[str(features.example_ids[row])].append((str(features.texts[row]), word))
    return words


def _stored_card(
    example: Example,
    features: Features,
    rows: Sequence[tuple[str, Word]],
    open_evidence: Callable[[str], Image.Image | str],
) -> Card:
    is_answer = features.manifest.scored_unit.is_short_answer
    text = rows[0][0] if is_answer else features.responses[example.id].text
    groups = {"subset": example.subset, "kind": example.kind, "object": example.category}
    return Card(
        name=example.id if example.id == example.image_id else f"{example.id}, {example.image_id}",
        image=example.image_id,
        evidence=functools.partial(open_evidence, example.image_id),
        prompt=example.prompt,
        text=text,
        words=[*(word for _, word in rows), *_unsure_words(example, text, features)],
        row={"id": example.id, "image": example.image_id} | {k: v for k, v in groups.items() if v},
        says_yes=ANSWERS[text] if is_answer else None,
    )


def _unsure_words(example: Example, text: str, features: Features) -> Iterator[Word]:
    """The mentions that an object detector could not decide, and which a person can."""
    for mention in _lexicon(features.manifest.synonyms).find(text) if example.unsure else ():
        if mention.category in example.unsure:
            yield Word(start=mention.start, end=mention.end, category=mention.category)


_lexicon = functools.cache(Lexicon)
