"""What a user should know of a store's rows before trusting a probe that has learnt from them."""

from collections.abc import Collection

import numpy as np

from rolebreak_jax.store.format import Manifest, Response
from rolebreak_jax.store.shards import Store

# By complete labels, even a small model is wrong in about a fifth of its mentions.
_MOST_WRONG_MENTIONS, _FEWEST_MENTIONS = 0.5, 20


def doubts_about(
    manifest: Manifest, responses: Collection[Response], labels: np.ndarray
) -> list[str]:
    """Sentences on responses that were cut short, and on an implausible share of errors."""
    doubts, limit = [], manifest.settings.get("max_new_tokens")
    if cut := sum(len(response.token_ids) >= limit for response in responses) if limit else 0:
        doubts.append(
            f"{cut / len(responses):.1%} of the {len(responses):,} responses reached "
            f"--max_new_tokens={limit}, and were cut there."
        )
    are_mentions = manifest.scored_unit.names_objects and len(labels) >= _FEWEST_MENTIONS
    if are_mentions and labels.mean() > _MOST_WRONG_MENTIONS:
        doubts.append(
            f"{labels.mean():.0%} of the mentions are labelled hallucinated, which is implausible. "
            "Check that the annotations are of these images, and mark every object of each "
            "category that they list."
        )
    return doubts


def doubts_about_store(store: Store) -> list[str]:
    """`doubts_about` a finished store, without reading its measurements."""
    shards = [
        store.read_shard(index, ["labels", "categories", "example_ids"])
        for index in store.needed_shards()
    ]
    responses = [response for shard in shards for response in shard.responses]
    labels = np.concatenate([shard.columns["labels"] for shard in shards])
    if selection := store.selection():
        # The shards may hold other labels, and mentions that the selection leaves out.
        examples = {example.id: example for example, _ in selection}
        rows = [
            (examples[id], name)
            for shard in shards
            for id, name in zip(
                shard.columns["example_ids"], shard.columns["categories"], strict=True
            )
            if id in examples
        ]
        labels = np.array(
            [name not in (e.objects or ()) for e, name in rows if name not in e.unsure]
        )
    return doubts_about(store.manifest, responses, labels)
