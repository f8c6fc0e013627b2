"""MHALO's sample of M-HalDetect, converted to the official schema."""

import itertools
import json


def official_records(shared):
    """The sample's distinct rows, as records like those of val_raw.json.

    The sample keeps only the INACCURATE spans. Each stretch of text between them is given here as
    one ACCURATE span, which no annotator said: good for testing offsets, not for measuring.
    """
    path = shared / "data/mhaldetect/mhalo_processed_mhal_dataset.json"
    rows = {row["id"]: row for row in json.loads(path.read_text("utf-8"))}
    return [
        {
            "question": row["prompt"],
            "response": row["test_solution"],
            "image": row["image_path"],
            "annotations": _annotations(row["test_solution"], row["hallucination_spans"] or []),
        }
        for row in rows.values()
    ]


def _annotations(response, wrong):
    spans = [{**span, "label": "INACCURATE"} for span in wrong]
    edges = [(0, 0), *sorted((s["start"], s["end"]) for s in wrong), (len(response), 0)]
    for (_, start), (end, _) in itertools.pairwise(edges):
        text = response[start:end].strip()
        if any(character.isalnum() for character in text):
            start = response.index(text, start)
            spans.append(
                {"start": start, "end": start + len(text), "text": text, "label": "ACCURATE"}
            )
    return sorted(spans, key=lambda span: span["start"])
