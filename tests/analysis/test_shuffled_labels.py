"""A small version of benchmarks/verdicts.py, on the demo model's real features."""

import collections
import dataclasses

import numpy as np
import pytest

import rolebreak_jax as rb
from benchmarks import relabelling
from rolebreak_jax.analysis.analyze import ANALYSES, choose
from rolebreak_jax.analysis.study import Study
from rolebreak_jax.store.format import Rows

CLAIMS = {analysis.name: analysis for analysis in ANALYSES}
SHUFFLES = 10


@pytest.fixture(scope="module")
def stores(scenes):
    return {name: rb.load_features(scenes.root / name) for name in ("coco", "pope")}


def study_of(features, change, seed=0):
    features = change(features, np.random.default_rng(seed))
    return Study(features=features, seeds=[42], eps=1e-6, C=1.0)


@pytest.mark.parametrize("store", ["coco", "pope"])
@pytest.mark.parametrize("shuffle", relabelling.LABEL_SHUFFLES)
def test_labels_that_mean_nothing_pass_at_most_one_time_in_ten(stores, store, shuffle):
    passes, tested = collections.Counter(), 0
    for seed in range(SHUFFLES):
        study = study_of(stores[store], relabelling.LABEL_SHUFFLES[shuffle], seed)
        tested += study.gate.passed is not None
        for analysis in ANALYSES:
            if analysis.gated:  # Getting past the gate counts as a pass, which saves the fits.
                passes[analysis.name] += analysis.verdict_of_gate(study) is None
            elif analysis.name != "roles":
                passes[analysis.name] += analysis.run(study)["verdict"] in ("held", "partly held")
    assert tested == SHUFFLES
    assert max(passes.values()) <= SHUFFLES // 10, passes


def test_a_probe_reads_labels_of_position_but_its_claims_do_not_hold(stores):
    section = CLAIMS["sample_efficiency"].run(
        study_of(stores["coco"], relabelling.steep_in_position)
    )
    assert section["probes"]["full"]["auroc"] > 0.7
    assert (section["verdict"], section["gate"]["passed"]) == ("did not hold", False)


def test_one_label_for_each_caption_cannot_be_judged(stores):
    def by_caption(features, _):
        captions = np.unique(features.example_ids, return_inverse=True)[1]
        return dataclasses.replace(features, labels=captions % 2)

    study = study_of(stores["coco"], by_caption)
    assert CLAIMS["anatomy"].verdict_of_gate(study) == "inconclusive"
    assert CLAIMS["directions"].run(study)["verdict"] == "inconclusive"


def test_roles_ignore_the_labels_but_need_heads_with_an_identity(stores):
    changes = relabelling.within_responses, relabelling.heads_shuffled
    found = [CLAIMS["roles"].run(study_of(stores["coco"], change))["verdict"] for change in changes]
    assert found == ["held", "did not hold"]


def test_planted_effects_hold(stores):
    study = study_of(stores["pope"], relabelling.plant_pattern)
    found = [claim.run(study) for claim in choose(["directions", "deviations", "head_maps"])]
    found.append(CLAIMS["case_study"].run(study_of(stores["pope"], relabelling.plant_kinds)))
    assert [section["verdict"] for section in found] == ["held"] * 4, found[-1]["sentence"]


def test_the_labels_do_not_choose_the_role_that_a_token_is_measured_against(stores, monkeypatch):
    """Few captions have a hallucination, but each role must come from half of all images."""

    def counting(study, *arguments):
        def fit(shares, labels, seed):
            fitted_rows.append(len(shares))
            return residuals(study, *arguments)(shares, labels, seed)

        return fit

    fitted_rows, residuals = [], Study.residuals
    monkeypatch.setattr(Study, "residuals", counting)
    study = study_of(stores["coco"], relabelling.within_responses)
    CLAIMS["head_maps"].run(study)
    parts = np.array(fitted_rows) / np.sum(study.features.labels == 0)
    np.testing.assert_allclose(parts, [0.5] * 3, atol=0.1)


def test_few_images_that_show_no_direction_do_not_refute_it(stores):
    def few(features, rng):
        kept = np.isin(features.image_ids, np.unique(features.image_ids)[:31])
        shuffled = relabelling.within_responses(features, rng)
        columns = {
            field.name: getattr(shuffled, field.name)[kept] for field in dataclasses.fields(Rows)
        }
        return dataclasses.replace(features, **columns, _places=features._places[kept])

    assert CLAIMS["directions"].run(study_of(stores["pope"], few))["verdict"] == "inconclusive"
