"""Counts, validates and fingerprints a benchmark, without a model."""

import collections
import concurrent.futures
import hashlib
import json
from collections.abc import Sequence
from typing import Any

from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, Benchmark, Example
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.units import Unit

# Up to 100 problems are all listed. More than that usually mean a wrong folder, so 20 will do.
_MOST_LISTED = 100
_LISTED_OF_MANY = 20


def check_benchmark(benchmark: Benchmark) -> dict[str, Any]:
    """Verifies a benchmark's images or passages, and counts its rows and labels.

    Returns:
      The counts as JSON values: in all, for each subset, and for each kind.

    Raises:
      RoleBreakError: One error that lists the images or passages that cannot be used.
    """
    _check_evidence(benchmark)
    report = {"benchmark": benchmark.name, "unit": benchmark.unit.stored_name}
    counts: dict[str, Any] = _counts(benchmark.examples, benchmark.unit)
    for field in ("subset", "kind"):
        groups = collections.defaultdict(list)
        for example in benchmark.examples:
            groups[getattr(example, field)].append(example)
        named = groups if any(groups) else {}
        counts[f"{field}s"] = {name: _counts(rows, benchmark.unit) for name, rows in named.items()}
    return {
        **report,
        **counts,
        "left_out": dict(benchmark.left_out),
        "evidence_checked": benchmark.evidence is not None,
    }


def benchmark_digest(benchmark: Benchmark) -> str:
    """A hash of what determines the rows of a feature store.

    It covers the images' names and not their pixels, so that a run can resume after a corrupt
    image is mended. Stores saved by earlier releases hold this hash: what goes into it, and how,
    must not change.
    """
    lexicon = Lexicon(benchmark.synonyms).text if benchmark.unit.names_objects else None
    parts: list[object] = [[benchmark.name, benchmark.unit.stored_name, lexicon]]
    parts += [
        [
            *(e.id, e.image_id, e.prompt, e.subset, e.kind, e.category, e.truth, e.response),
            [[span.start, span.end, span.hallucinated, span.category] for span in e.spans],
            None if e.objects is None else sorted(e.objects),
        ]
        for e in benchmark.examples
    ]
    parts += [[e.id, sorted(e.unsure)] for e in benchmark.examples if e.unsure]
    parts += [[e.id, e.answers] for e in benchmark.examples if e.answers]
    if labeller := benchmark.settings.get(MODEL_LABELLED):
        parts.append(labeller)
    if isinstance(benchmark.evidence, Passages):
        names = dict.fromkeys(example.image_id for example in benchmark.examples)
        parts += [[name, benchmark.evidence.get(name)] for name in names]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(json.dumps(part, separators=(",", ":")).encode("ascii") + b"\n")
    return digest.hexdigest()


def _counts(examples: Sequence[Example], unit: Unit) -> dict[str, int]:
    images = {example.image_id for example in examples}
    return {"rows": len(examples), "images": len(images)} | unit.count_labels(examples)


def _check_evidence(benchmark: Benchmark) -> None:
    evidence = benchmark.evidence
    if evidence is None:
        return
    verify = evidence.verify if isinstance(evidence, Images) else evidence
    origins: dict[str, str] = {}
    for example in benchmark.examples:
        origins.setdefault(example.image_id, example.origin)

    def problem(name: str) -> str | None:
        try:
            verify(name)
        except RoleBreakError as error:
            return f"{error} ({origins[name]})"
        return None

    # Threads help here, because Pillow releases the interpreter's lock while it decodes.
    with concurrent.futures.ThreadPoolExecutor() as pool:
        problems = list(filter(None, pool.map(problem, origins)))
    if not problems:
        return
    shown = problems if len(problems) <= _MOST_LISTED else problems[:_LISTED_OF_MANY]
    rest = [f"and {len(problems) - len(shown):,} more."] if len(shown) < len(problems) else []
    what = "passages" if isinstance(evidence, Passages) else "images"
    heading = f"{len(problems):,} of the {len(origins):,} {what} cannot be used:"
    is_missing = isinstance(evidence, Images) and not all(map(evidence.has, origins))
    advice = f"\n{benchmark.advice}" if is_missing and benchmark.advice else ""
    raise RoleBreakError("\n  ".join([heading, *shown, *rest]) + advice)
