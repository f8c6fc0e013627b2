"""One entry point for every benchmark's files, a user's own included."""

import collections
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Sequence

from rolebreak_jax.data.benchmarks import coco, questions, responses, words
from rolebreak_jax.data.benchmarks.coco import read_lexicon
from rolebreak_jax.data.benchmarks.coco_files import is_instances_file
from rolebreak_jax.data.benchmarks.example import (
    MODEL_LABELLED,
    UNLABELLED,
    Benchmark,
    Example,
    LeftOut,
    model_labelled_note,
)
from rolebreak_jax.data.benchmarks.questions import sample_pope
from rolebreak_jax.data.formats import evidence, records
from rolebreak_jax.data.formats.tables import EVIDENCE, Row, Table, describe, read_tables
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION, has_instruction
from rolebreak_jax.units import ANSWER, MENTION, SENTENCE, WORD, Unit

BENCHMARKS = ("pope", "amber", "mhaldetect", "coco", "vqa", "pairs", UNLABELLED, "custom")

_NEEDS = (EVIDENCE, ("prompt",), ("truth", "spans"))
# Up to three words, without a sentence's last mark. A script without spaces has its own marks.
_SHORT_PHRASE = re.compile(r"\S{1,20}(?:\s\S{1,20}){0,2}(?<![.!?\u3002\uff01\uff1f])")
_SHARE_OF_WORDS = 0.9
_NO_IMAGE = "rows without an image"


def load_benchmark(
    name: str,
    annotations: Sequence[str],
    *,
    columns: Sequence[str] = (),
    images: str | None = None,
    contexts: str | None = None,
    synonyms: str | None = None,
    limit: int | None = None,
    num_images: int = 2000,
    seed: int = 42,
    caption_prompt: str = "Describe this image.",
    answer_instruction: str = ANSWER_INSTRUCTION,
) -> Benchmark:
    """Reads and validates a benchmark's annotations. No image is opened.

    Args:
      name: One of `BENCHMARKS`.
      annotations: Its files, in any order, or `datasets` datasets.
      columns: Which column is which, as in "truth=gold", where its name is not a usual one.
      images: The folder of images. A dataset's embedded images need none.
      contexts: In place of images, a JSON file from image name to passage.
      synonyms: For `coco`, a list in CHAIR's format to use instead of the built-in lexicon.
      limit: Keeps only this many images, the first, with all their rows.
      num_images: For `coco`, and `pope` from an instances file, the size of the sample.
      seed: The seed of that sample.
      caption_prompt: For `coco`, `pairs` and `unlabelled`, what the model is asked.
      answer_instruction: Follows each question on a new line, unless it is empty.
    """
    sources = _sources(name, annotations)
    if images and contexts:
        raise RoleBreakError("Give --images, or --contexts for a text model, but not both.")
    for flag, count in (("limit", limit), ("num_images", num_images)):
        if count is not None and count < 1:
            raise RoleBreakError(f"--{flag} should be at least 1, not {count}.")
    instruction = records.tidy(records.checked_text(answer_instruction, "--answer_instruction"))

    unit: Unit = ANSWER
    left_out: LeftOut = []
    settings: dict[str, object] = {}
    synonym_text = None
    samples_pope = name == "pope" and any(map(is_instances_file, sources))
    has_tables = name not in ("coco", UNLABELLED) and not samples_pope
    tables = read_tables(sources, columns, _NEEDS) if has_tables else []
    if columns and not tables:
        raise RoleBreakError("--columns does not apply to photographs alone, or to COCO's format.")
    tables = list(map(_with_evidence, every_row := tables))
    unusable = sum(table.survey.rows for table in every_row) - sum(len(list(t)) for t in tables)
    if samples_pope:
        examples, left_out, settings = sample_pope(
            sources, instruction, num_images=num_images, seed=seed
        )
        settings |= {"num_images": num_images, "seed": seed}
    elif name == "pope":
        examples = questions.read_pope(tables, instruction)
    elif name == "amber":
        examples, left_out = questions.read_amber(tables, instruction)
    elif name == "mhaldetect":
        unit = SENTENCE
        examples, left_out = responses.read_mhaldetect(tables)
    elif name == "custom":
        unit, examples, left_out = read_custom(tables, instruction)
    elif name == "vqa":
        unit, settings = WORD, {"answer_instruction": instruction}
        examples, left_out = words.read_vqa(tables, instruction, records.parse_columns(columns))
    elif name == "pairs":
        unit, settings = WORD, {"caption_prompt": (prompt := _caption_prompt(caption_prompt))}
        examples, left_out = words.read_pairs(tables, prompt, records.parse_columns(columns))
    elif name == UNLABELLED:
        unit, settings = WORD, {"caption_prompt": (prompt := _caption_prompt(caption_prompt))}
        examples, left_out = words.read_photographs(images, prompt)
        synonym_text = read_lexicon(synonyms).text if synonyms else None
    else:
        unit, prompt = MENTION, _caption_prompt(caption_prompt)
        lexicon = read_lexicon(synonyms or None)
        synonym_text = lexicon.text if synonyms else None
        examples, settings = coco.read_coco(
            sources, lexicon, prompt=prompt, num_images=num_images, seed=seed
        )
        settings |= {
            "caption_prompt": prompt,
            "num_images": num_images,
            "seed": seed,
            "lexicon": "given" if synonyms else "built-in",
        }
    if unit is ANSWER:
        settings["answer_instruction"] = instruction
        if not instruction and any(has_instruction(example.prompt) for example in examples):
            settings["own_instructions"] = True
    if name == "custom":
        settings["plain_prompts"] = True
        named = {row.record.text(MODEL_LABELLED, default="") for table in tables for row in table}
        if labellers := sorted(named - {""}):
            settings[MODEL_LABELLED] = " and ".join(labellers)
    if not examples:
        reasons = some_of(dict.fromkeys(reason for _, reason in left_out))
        raise RoleBreakError(f"There is nothing to score in {some_of(sources)}, only: {reasons}.")
    _check_ids(examples)

    names = _image_ids([example.image_id for example in examples])
    own = {names[raw]: _constant(raw) for raw in names if _is_absolute(raw)}
    rows = [row for table in tables for row in table]
    pictures = dict(row.image for row in rows if row.has("image") and row.image[1])
    embedded = {names[raw]: fetch for raw, fetch in pictures.items() if fetch and raw in names}
    passages = {row.passage_name(): row.passage() for row in rows if not row.has("image")}
    examples = [dataclasses.replace(e, image_id=names[e.image_id]) for e in examples]
    ordered = list(dict.fromkeys(names.values()))
    if limit is not None and limit < len(ordered):
        kept = set(ordered[:limit])
        examples = [example for example in examples if example.image_id in kept]
        left_out = [(image, reason) for image, reason in left_out if names.get(image) in kept]
        settings["limit"] = limit

    source: evidence.Images | evidence.Passages | None = None
    if passages:
        if images or contexts or any(row.has("image") for row in rows):
            raise next(row for row in rows if not row.has("image")).error(
                "the row has a passage and no image. Then every row must, and neither --images "
                "nor --contexts applies."
            )
        source = evidence.Passages(some_of(sources), passages)
    elif contexts:
        source = evidence.Passages(contexts)
    elif images or embedded or len(own) == len(ordered):
        source = evidence.Images(images or None, own | embedded)
    left_out += [("", _NO_IMAGE)] * unusable
    labels = ("response", "spans") if examples[0].spans else ("truth",)
    notes = describe(tables, ("context" if passages else "image", "prompt", *labels))
    notes += coco.label_notes(examples, lexicon) if name == "coco" else []
    unused = f"Left out: {unusable:,} {_NO_IMAGE}." if unusable else ""
    return Benchmark(
        name=name,
        unit=unit,
        examples=tuple(examples),
        evidence=source,
        settings=settings,
        synonyms=synonym_text,
        left_out=dict(sorted(collections.Counter(reason for _, reason in left_out).items())),
        notes=tuple(
            filter(None, (*notes, unused, model_labelled_note(settings.get(MODEL_LABELLED))))
        ),
    )


def _caption_prompt(text: str) -> str:
    if prompt := records.tidy(records.checked_text(text, "--caption_prompt")):
        return prompt
    raise RoleBreakError("--caption_prompt is empty.")


def _with_evidence(table: Table) -> Table:
    """The table held in memory, without the rows that have neither an image nor a passage.

    If no row has either, all stay, so that the benchmark's reader can say what is missing.
    """
    rows = list(table)
    kept = [row for row in rows if row.has_evidence()] or rows
    return dataclasses.replace(table, read=lambda: iter(kept))


def _sources(name: str, annotations: Sequence[str]) -> list[str]:
    if name not in BENCHMARKS:
        raise RoleBreakError(f"There is no benchmark {name!r}. Use one of {some_of(BENCHMARKS)}.")
    listed = [annotations] if isinstance(annotations, str | os.PathLike) else annotations
    sources = [os.fspath(source) for source in listed if os.fspath(source)]
    if name == UNLABELLED and sources:
        raise RoleBreakError(f"{name} reads only --images. For labelled words, use custom.")
    if not sources and name != UNLABELLED:
        raise RoleBreakError(f"Give the files of {name} with --annotations.")
    for source, count in collections.Counter(map(os.path.normpath, sources)).items():
        if count > 1:
            raise RoleBreakError(f"--annotations names {source} twice.")
    return sources


def _check_ids(examples: Sequence[Example]) -> None:
    seen: dict[str, Example] = {}
    for example in examples:
        if (first := seen.setdefault(example.id, example)) is not example:
            raise RoleBreakError(
                f"{example.origin}: the id {example.id!r} is also that of {first.origin}. Ids may "
                "repeat only across subsets: add a 'subset' column, or give --columns=id= to "
                "number the rows instead."
            )


def _image_ids(written: Sequence[str]) -> dict[str, str]:
    """Maps each image's name, as the files write it, to the id that the examples use.

    Two spellings of a name get one id, or the image could land on both sides of a split. Full
    paths lose the folder that they share, so that moving it changes nothing.
    """
    distinct = list(dict.fromkeys(written))
    folders = [name.split("/")[:-1] for name in distinct if _is_absolute(name)]
    levels = zip(*folders, strict=False)
    depth = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    short = {name: name.split("/", depth)[-1] if _is_absolute(name) else name for name in distinct}
    if len(set(short.values())) < len(short):
        short = {name: name for name in distinct}
    first: dict[str, str] = {}
    return {name: first.setdefault(evidence.image_key(id), id) for name, id in short.items()}


def _is_absolute(name: str) -> bool:
    return bool(re.match(r"/|~/|[A-Za-z]:/(?!/)", name))


def _constant(path: str) -> Callable[[], str]:
    return lambda: path


def read_custom(tables: Sequence[Table], instruction: str) -> tuple[Unit, list[Example], LeftOut]:
    """Labelled responses if any table has a response with spans, and otherwise questions."""
    with_spans = [table for table in tables if table.has("spans")]
    for table in with_spans:
        if not table.has("truth"):
            table.settle("response")
    has_spans = any(table.has("response") for table in with_spans)
    if not has_spans and tables[0].has("response") and not tables[0].has("truth"):
        raise next(iter(tables[0])).error(
            "a response needs 'spans', and a yes/no question needs 'label'. The row has neither. "
            "If they go by other names, give --columns=spans=NAME or --columns=truth=NAME."
        )
    examples = []
    left_out: LeftOut = []
    spellings: dict[tuple[str, str], str] = {}

    def group(row: Row, role: str) -> str:
        """The row's subset or kind. Names that differ only in case get the first one's spelling."""
        name = row.text(role, "")
        return spellings.setdefault((role, " ".join(name.casefold().split())), name)

    for index, table in enumerate(tables, 1):
        # Files and splits often number their rows from 1 each.
        prefix = str(index) if len(tables) > 1 else ""
        rows = list(table)
        subsets = [group(row, "subset") for row in rows]
        for row, subset, number in zip(rows, subsets, _ids(rows, subsets), strict=True):
            id, kind = questions.qualified(prefix, subset, number), group(row, "kind")
            if has_spans:
                examples += responses.labelled_response(row, id, left_out, subset=subset, kind=kind)
            else:
                groups = {"subset": subset, "kind": kind, "category": row.text("object", "")}
                examples.append(questions.question(row, id, instruction, **groups))
    return _unit_of_spans(examples) if has_spans else ANSWER, examples, left_out


def _unit_of_spans(examples: Sequence[Example]) -> Unit:
    """Words if nearly all the labelled spans are short phrases, and otherwise sentences."""
    texts = [(e.response or "")[span.start : span.end] for e in examples for span in e.spans]
    short = sum(map(bool, map(_SHORT_PHRASE.fullmatch, texts)))
    return WORD if texts and short >= _SHARE_OF_WORDS * len(texts) else SENTENCE


def _ids(rows: Sequence[Row], subsets: Sequence[str]) -> list[str]:
    """The rows' ids. If they repeat, each is put after the row's other ids and categories.

    HallusionBench, for one, counts its questions from 0 for each `set_id` and `figure_id`.
    """
    ids = [row.id() for row in rows]
    if len(set(zip(subsets, ids, strict=True))) == len(rows):
        return ids
    scopes = [
        name
        for name in rows[0].record.fields
        if name.endswith(("_id", "category")) and name != rows[0].column("id")
    ]
    return [
        questions.qualified(*(row.record.identifier(name, default="") for name in scopes), id)
        for row, id in zip(rows, ids, strict=True)
    ]
