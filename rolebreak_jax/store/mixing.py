"""Joins the words of several feature stores, so that one probe can learn from all of them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, UNLABELLED
from rolebreak_jax.data.formats.evidence import photograph_key
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.store.features import Features, features_digest, load_features
from rolebreak_jax.store.format import Manifest, Rows
from rolebreak_jax.units import MENTION, WORD

# The benchmarks whose responses the model wrote, with those most like its free text first.
OWN_RESPONSES = (UNLABELLED, "coco", "vqa")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MixedFeatures(Features):
    """The rows of several stores. `subsets` has each one's benchmark, and ids start with its store.

    `image_ids` are the same for one photograph, whatever each dataset calls it.
    """

    parts: Sequence[Features]
    typical: np.ndarray  # [N]: a mask of the rows that are most like the words that a user meets.
    model_labelled: np.ndarray  # [N]: a mask.

    def typical_rows(self) -> np.ndarray:
        return self.typical

    def row_weights(self) -> np.ndarray | None:
        """Each benchmark counts the same, and so do its two classes. A model's labels count half.

        Half of the planted words are wrong, and a tenth of the model's own. Without these weights a
        probe learns to tell the benchmarks apart, and flags most true words of a short answer.
        """
        if len(set(self.subsets.tolist())) == 1:
            return None
        _, benchmark = np.unique(self.subsets, return_inverse=True)
        group = 4 * benchmark + 2 * self.model_labelled + self.labels
        weights = np.where(self.model_labelled, 0.5, 1) / np.bincount(group)[group]
        return weights / weights.mean()

    def channel(self, name: str) -> np.ndarray:
        return np.concatenate([np.asarray(part.channel(name)) for part in self.parts])[self._places]


def mixed_with(
    features: Features, workdirs: Sequence[storage.PathLike], allow_partial: bool = False
) -> MixedFeatures:
    """A store's words together with the words, or the mentions, of other workdirs.

    A word that two stores hold is kept once, with people's label if it has one. Mentions in which
    the model only repeats itself are left out.
    """
    if features.manifest.scored_unit is not WORD:
        raise RoleBreakError(
            "--mix makes a probe for words, so --workdir must be one of unlabelled, vqa, pairs or "
            "labelled words. A workdir of coco can be named in --mix."
        )
    parts = [features]
    for workdir in workdirs:
        parts.append(load_features(workdir, allow_partial=allow_partial))
        _check_alike(features.manifest, parts[-1].manifest, workdir)

    names = [field.name for field in dataclasses.fields(Rows)]
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    store_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    benchmarks = [part.manifest.benchmark for part in parts]
    labellers = [part.manifest.settings.get(MODEL_LABELLED, "") for part in parts]
    by_model = np.array(labellers, str)[store_of] != ""
    for name in ("ids", "example_ids"):
        columns[name] = np.strings.add(np.strings.add(store_of.astype(str), ":"), columns[name])
    columns["subsets"] = np.array(benchmarks)[store_of]
    columns["image_ids"] = np.array(
        [photograph_key(name) for name in columns["image_ids"].tolist()]
    )
    responses = {
        f"{index}:{id}": response
        # A probe takes its habits of style from the first responses, which should be the model's.
        for index in sorted(range(len(parts)), key=lambda i: _likeness(benchmarks[i]))
        for id, response in parts[index].responses.items()
    }

    likest = min(map(_likeness, benchmarks))
    typical = np.array([_likeness(name) == likest for name in benchmarks])[store_of]
    looping = np.concatenate([part.manifest.scored_unit.looping_rows(part) for part in parts])
    first_rows: dict[tuple[object, ...], int] = {}
    for row in sorted(np.flatnonzero(~looping).tolist(), key=by_model.__getitem__):
        said = responses[columns["example_ids"][row]]
        place = columns["starts"][row], columns["ends"][row]
        first = first_rows.setdefault(
            (columns["image_ids"][row], said.prompt, said.text, *place), row
        )
        typical[first] |= typical[row]
    kept = np.sort(list(first_rows.values()))

    others = [f"{part.manifest.benchmark} {features_digest(part)[:16]}" for part in parts[1:]]
    settings = features.manifest.settings | ({"mix": others} if others else {})
    if named := " and ".join(sorted(set(labellers) - {""})):
        settings[MODEL_LABELLED] = named if all(labellers) else f"{named}, in part"
    return MixedFeatures(
        **{name: values[kept] for name, values in columns.items()},
        manifest=dataclasses.replace(features.manifest, settings=settings),
        responses=responses,
        parts=parts,
        typical=typical[kept],
        model_labelled=by_model[kept],
        _store=features._store,
        _shards=[],
        _places=kept,
    )


def _likeness(benchmark: str) -> int:
    """How like the model's free text a benchmark's words are. 0 is the most."""
    return OWN_RESPONSES.index(benchmark) if benchmark in OWN_RESPONSES else len(OWN_RESPONSES)


def _check_alike(own: Manifest, other: Manifest, workdir: storage.PathLike) -> None:
    if other.scored_unit not in (WORD, MENTION):
        raise RoleBreakError(
            f"--mix takes words and mentions, but {workdir} holds {other.scored_unit.plural}."
        )

    def measured(manifest: Manifest) -> Manifest:
        reading = {name: manifest.settings.get(name) for name in ("scored_token", "output_layer")}
        return dataclasses.replace(
            own, model=manifest.model, prompt=manifest.prompt, settings=reading
        )

    if differences := measured(other).differences(measured(own)):
        raise RoleBreakError(
            f"{workdir} was measured in another way than --workdir ({'; '.join(differences)}), so "
            "one probe cannot read both."
        )
