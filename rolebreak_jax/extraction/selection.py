"""A store's selection: the examples that it serves now, their labels, and the shard of each.

A shard is never changed to follow new labels or a new sample. Instead the store gains a selection,
which is applied whenever the features are loaded. Rows that it leaves out stay on disk.
"""

import dataclasses

from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import Example, Span
from rolebreak_jax.errors import RoleBreakError, reason

# Each example with the index of the shard that holds its rows, in the order of the rows.
Selection = list[tuple[Example, int]]


def write_selection(path: epath.Path, selection: Selection) -> None:
    entries = []
    for example, shard in selection:
        fields = dataclasses.asdict(example) | {"shard": shard}
        del fields["origin"]  # It is a path, and folders move.
        del fields["as_written"]  # The prompt is the one that was asked.
        if example.objects is not None:
            fields["objects"] = sorted(example.objects)
        # Releases that know nothing of unsure objects refuse this field, so it stands only if used.
        if fields.pop("unsure"):
            fields["unsure"] = sorted(example.unsure)
        entries.append(fields)
    storage.write_json(path, {"examples": entries})


def read_selection(path: epath.Path) -> Selection:
    selection = []
    try:
        for fields in storage.read_json(path)["examples"]:
            shard = int(fields.pop("shard"))
            fields["spans"] = tuple(Span(**span) for span in fields["spans"])
            if fields["objects"] is not None:
                fields["objects"] = frozenset(fields["objects"])
            fields["unsure"] = frozenset(fields.get("unsure", ()))
            selection.append((Example(**fields, origin=str(path)), shard))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise RoleBreakError(
            f"{path} is damaged ({reason(error)}). Run `rolebreak extract` again to write it "
            "anew. The shards are kept."
        ) from error
    return selection
