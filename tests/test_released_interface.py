"""The first release keeps working: names, arguments, fields, flags and JSON keys.

Everything here was taken from that release. The interface may grow, so each check is that the
released part is still there. Add to this file at a release, and never take anything out of it.
"""

import dataclasses
import importlib
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.configs import default, paper
from tests.experiments.synthetic import make_store

SCORING = "max_new_tokens=512, unit=None, threshold=None, raw=False, retries=0, plausibility=0.5"
# A default of `...` says only that the argument is optional.
SIGNATURES = {
    "ilr": "allocations, eps=1e-6",
    "fit_role": "coords, faithful",
    "role_break": "coords, role",
    "fit_probe": "allocations, labels, *, statistics=None, eps=1e-6, C=1.0, max_iterations=...",
    "predict": "probe, allocations, statistics=None, *, calibrated=False",
    "explain": "probe, allocations, statistics=None",
    "save_probe": "path, probe",
    "load_probe": "path",
    "load_model": "folder_or_hub_id, dtype='float32', *, system_prompt=None, preprocessing=None, "
    "max_pixels=None, passage_intro=None, model_parallelism=1, unroll=False",
    "trace": "model, image, prompt, response",
    "generate": "model, image, prompt, max_new_tokens=512",
    "load_features": "workdir, *, allow_partial=False",
    "find_mentions": "caption, synonyms=None",
    "detect": f"model, probe, image, prompt, response=None, *, {SCORING}",
    "stream": f"model, probe, image, prompt, *, {SCORING}",
    "pool_attention": "weights, sources",
    "analysis.analyze.analyze": "workdir, *, only=None, allow_partial=False, seeds=(42, 43, 44), "
    "eps=1e-6, C=1.0",
    "analysis.bins.quantile_edges": "values, bins",
    "analysis.bins.match_within_bins": "bins, labels, seed=0",
    "analysis.bins.imbalance": "values, labels",
    "analysis.clusters.matched_deviations": "values, labels, strata",
    "analysis.clusters.find_clusters": "deviations, seed=0",
    "analysis.directions.signed_auroc": "values, labels, strata=None",
    "analysis.directions.chance_margin": "labels, strata=None, confidence=0.99",
    "analysis.effects.match_by_position": "positions, labels, responses",
    "analysis.effects.studentised_effects": "values, pairs, groups",
    "analysis.effects.pattern_cosine": "first, second",
    "analysis.effects.concentration": "first, second",
    "analysis.effects.reproducibility": "values, pairs, groups, *, trend=None, draws=1000, "
    "repeats=5, seed=0",
    "analysis.stability.split_half_stability": "shares, groups, *, repeats=5, seed=0",
    "analysis.stability.heterogeneity": "shares, groups",
    "experiments.method.Method": "name, inputs, learner, channels=(), units=..., control=False",
    "experiments.method.score_splits": "method, features, splits, advance=...",
    "experiments.splits.holdout_splits": "features, seeds=(42, 43, 44)",
    "experiments.summary.summarise": "rows, splits, outcomes, *, intervals=True",
    "configs.default.get_config": "",
    "configs.paper.get_config": "name='llava_7b_pope'",
}

PROMPT_OPTIONS = "system_prompt preprocessing max_pixels passage_intro"
DEFAULTS = {
    **dict.fromkeys(f"workdir model benchmark images contexts synonyms {PROMPT_OPTIONS}".split()),
    "limit": None,
    "batch_size": None,
    "dtype": "float32",
    "model_parallelism": 1,
    "annotations": (),
    "channels": (),
    "methods": (),
    "only": (),
    "seeds": (42, 43, 44),
    "num_images": 2000,
    "sample_seed": 42,
    "caption_prompt": "Describe this image.",
    "answer_instruction": "Answer the question using a single word or phrase.",
    "scored_token": "last",
    "max_new_tokens": 512,
    "eps": 1e-6,
    "C": 1.0,
    "plus": False,
    "false_alarm_rate": 0.05,
    "plausibility": 0.5,
    "allow_partial": False,
}
MODEL = f"config model dtype model_parallelism {PROMPT_OPTIONS}"
BENCHMARK = (
    "config benchmark annotations images contexts synonyms limit num_images sample_seed "
    "caption_prompt answer_instruction"
)
HOSTS = "coordinator_address num_processes process_id"
FITTING = f"config workdir eps C seeds allow_partial {HOSTS}"
TURN = "image context prompt response max_new_tokens"
FLAGS = {
    "demo": "workdir",
    "check": f"{BENCHMARK} json",
    "extract": f"workdir {MODEL} {BENCHMARK} {HOSTS} scored_token max_new_tokens channels "
    "batch_size",
    "train": f"{FITTING} plus false_alarm_rate",
    "evaluate": f"{FITTING} methods",
    "analyze": f"{FITTING} only",
    "run": f"config {' '.join(DEFAULTS)} {HOSTS}",
    "compare": "output",
    "detect": f"{MODEL} {TURN} batch_size images plausibility probe unit threshold raw retries "
    "json html input output",
    "guide": f"{MODEL} workdir images contexts batch_size plausibility allow_partial "
    "false_alarm_rates retries",
    "verify": f"{MODEL} {TURN}",
    "convert": "llm projection blip2 vision qformer output",
}

IDENTITY = "name family fingerprint layers heads width vocabulary"
FIGURES = "auroc auprc auroc_std auprc_std"
SUMMARY = (
    f"{FIGURES} auroc_interval auprc_interval features parameters converged per_seed per_subset "
    "per_kind splits"
)
DETECTION = "prompt text unit threshold calibrated spans"
SPAN = "start end text probability raw_probability flagged category"
CAPTION_SCORES = "chair_s chair_i recall words intervals"


def assert_has(value, names):
    """That a dictionary has these keys, or another object these attributes."""
    present = value if isinstance(value, dict) else dir(value)
    assert [name for name in names.split() if name not in present] == []


def released(name):
    module, _, attribute = f"rolebreak_jax.{name}".rpartition(".")
    return getattr(importlib.import_module(module), attribute)


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("answers"), wide=True)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    before = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(released(name)).parameters
    for place, old in enumerate(before.values()):
        new = now[old.name]
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now).index(old.name), new.kind) == (place, old.kind)
        if old.default is not old.empty:
            assert new.default is not new.empty
            assert old.default is ... or new.default == old.default
    assert all(new.default is not new.empty for key, new in now.items() if key not in before)


def test_the_package_exports_its_names():
    assert {"RoleBreakError", *(name for name in SIGNATURES if "." not in name)} <= set(rb.__all__)
    assert issubclass(rb.RoleBreakError, ValueError)


def test_the_configs():
    config = default.get_config()
    assert {name: config[name] for name in DEFAULTS} == DEFAULTS
    for model in ("llava_7b", "llava_13b", "instructblip", "minigpt4", "qwen3_vl", "qwen3_5"):
        for benchmark in ("pope", "amber", "mhaldetect", "coco"):
            config = paper.get_config(f"{model}_{benchmark}")
            assert (config.benchmark, config.dtype) == (benchmark, "bfloat16")


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(command, name):
    listed = re.findall(r"^\s+--(?:\[no\])?(\w+):", command(name, "--help")[1], re.MULTILINE)
    assert_has(dict.fromkeys(listed), FLAGS[name])


def test_the_pure_functions(answers, tmp_path):
    f = rb.load_features(answers)
    assert_has(
        f,
        "ids example_ids image_ids subsets kinds categories texts labels answers starts ends "
        "token_ids positions first_positions last_positions response_lengths orders repeats "
        "occurrences source_counts logprobs entropies next_entropies span_logprobs "
        "cumulative_logprobs first_logprobs first_entropies first_top_logprobs "
        "first_logprob_variances allocations manifest responses channel",
    )
    coords = rb.ilr(f.allocations)
    role = rb.fit_role(coords, f.labels == 0)
    assert rb.role_break(coords, role).size == coords.size == f.allocations[..., :3].size
    assert_has(role, "mean std")

    rb.save_probe(tmp_path / "probe", rb.fit_probe(f.allocations, f.labels, eps=1e-6, C=1.0))
    probe = rb.load_probe(tmp_path / "probe")
    assert_has(probe, "role weights bias plus calibration eps info threshold")
    why = rb.explain(probe, f.allocations)
    assert_has(why, "heads statistics bias residuals logit")
    np.testing.assert_allclose(
        rb.predict(probe, f.allocations), 1 / (1 + np.exp(-why.logit)), atol=1e-5
    )

    pooled = rb.pool_attention(np.full((1, 1, 1, 5), 0.2), np.array([0, 1, 1, 2, 3]))
    np.testing.assert_allclose(pooled, [[[[0.2, 0.4, 0.2, 0.2]]]], atol=1e-6)
    (mention,) = rb.find_mentions("Two men.")
    assert (mention.category, mention.start, mention.end) == ("person", 4, 7)


def test_the_statistics(answers):
    from rolebreak_jax.analysis import bins, clusters, directions, effects, stability

    f = rb.load_features(answers)
    shares, shape = f.allocations, f.allocations.shape[1:]
    assert directions.signed_auroc(shares, f.labels).shape == shape
    assert 0 < directions.chance_margin(f.labels) < 0.5
    assert all(-1 <= r <= 1 for r in stability.split_half_stability(shares, f.image_ids).values())
    assert stability.heterogeneity(shares, f.image_ids).shape == (4,)

    pairs = effects.match_by_position(f.positions, f.labels, f.example_ids)
    found = effects.studentised_effects(shares, pairs, f.image_ids)
    assert found.shape == shape
    assert effects.pattern_cosine(*[found.reshape(-1, 4)] * 2) == pytest.approx(1, abs=1e-4)
    assert 0 < effects.concentration(*[found.reshape(-1, 4)] * 2) <= 1
    assert_has(
        effects.reproducibility(shares, pairs, f.image_ids, draws=9)["t_cos"], "value null p"
    )

    binned = np.digitize(f.entropies, bins.quantile_edges(f.entropies, 4))
    assert f.labels[bins.match_within_bins(binned, f.labels)].mean() == 0.5
    assert len(bins.imbalance(f.entropies, f.labels)) == 2
    _, deviations = clusters.matched_deviations(shares, f.labels, f.answers)
    assert_has(
        clusters.find_clusters(deviations[:40]), "members representatives silhouettes reference"
    )


@pytest.mark.slow
def test_a_method_of_ones_own(answers):
    from rolebreak_jax.experiments.baselines import VIB_PROBE
    from rolebreak_jax.experiments.method import Method, score_splits
    from rolebreak_jax.experiments.splits import holdout_splits
    from rolebreak_jax.experiments.summary import summarise

    learner = dataclasses.replace(VIB_PROBE, batch_size=32, learning_rate=2e-5, epochs=1)
    method = Method("original", lambda f: f.channel("head_outputs"), learner)
    features = rb.load_features(answers)
    splits = holdout_splits(features, [42])[:1]
    assert_has(splits[0], "seed subset train test fold")
    assert_has(summarise(features, splits, score_splits(method, features, splits)), SUMMARY)


@pytest.mark.slow
def test_the_keys_of_results_and_analyses(answers, command):
    from rolebreak_jax.analysis.analyze import analyze

    assert command("evaluate", f"--workdir={answers}", "--methods=role_break", "--seeds=42")[0] == 0
    results = json.loads((answers / "results.json").read_text())
    assert_has(
        results,
        "format_version version model prompt benchmark unit extraction settings data methods "
        "skipped unfinished flipping",
    )
    assert_has(results["settings"], "seeds eps C")
    assert_has(results["data"], "rows images hallucinated left_out partial digest")
    method = results["methods"]["role_break"]
    assert_has(method, f"{SUMMARY} control own_answers")
    assert_has(method["per_seed"]["42"], "auroc auprc")
    assert_has(method["per_subset"]["random"], FIGURES)
    assert_has(method["splits"][0], "seed subset test_rows auroc auprc")
    assert_has(method["own_answers"], f"{FIGURES} per_seed")
    assert_has(results["flipping"], "before after per_seed per_subset splits")
    assert_has(results["flipping"]["after"], "accuracy macro_f1")
    assert_has(results["flipping"]["splits"][0], "seed subset questions flipped before after")

    done = {
        "directions": "chance_margin layer_bands indicators skipped",
        "sufficiency": "probes skipped",
        "roles": "split_half snr mean",
        "deviations": "pairs images mean_gap tests effects",
        "head_maps": "pairs hallucinated_further tokens",
    }
    found = analyze(answers, only=list(done), seeds=[42])
    assert_has(found, "format_version version model settings data analyses probes checksum")
    assert_has(found["data"], "benchmark unit rows hallucinated images partial digest")
    for name, keys in done.items():
        assert_has(found["analyses"][name], f"group claim status verdict sentence {keys}")
    for probe in found["analyses"]["sufficiency"]["probes"].values():
        assert_has(probe, f"label {FIGURES} features converged per_seed")
    others = "anatomy amplitude components case_study ladder channel_choice polarity"
    for name in (*others.split(), "sample_efficiency"):
        assert_has(found["analyses"][name], "group claim status reason")


def test_the_keys_of_check(command, cases):
    path = cases / "pope/coco_pope_random.json"
    counts = json.loads(command("check", "--benchmark=pope", f"--annotations={path}", "--json")[1])
    assert_has(counts, "benchmark unit rows images yes no subsets kinds left_out evidence_checked")


def test_what_a_model_and_a_trained_probe_give(scenes):
    model, probe = scenes.model, rb.load_probe(scenes.root / "coco/probe")
    assert_has(probe.calibration, "slope intercept cut probability")
    assert_has(probe.info, "model prompt unit scored_token eps synonyms training metrics")
    assert_has(probe.info.model, IDENTITY)
    assert_has(probe.info.prompt, "template options pixels")
    assert_has(
        probe.info.training,
        "version features method seed false_alarm_rate C benchmark extraction rows images "
        "calibration_rows calibration_images held_out_rows held_out_images notes",
    )
    assert_has(probe.info.metrics, "auroc auprc calibration")
    assert_has(
        probe.info.metrics["calibration"],
        "rows faithful false_alarm_rate false_alarm_interval detection_rate error_interval error "
        "bins raw_error raw_bins",
    )
    response = next(iter(rb.load_features(scenes.root / "coco").responses.values()))
    assert_has(response, "example_id image_id prompt text token_ids objects")

    turn = Path(scenes.files.images) / response.image_id, "Describe this image."
    written = rb.generate(model, *turn, max_new_tokens=80)
    for trace in (written, rb.trace(model, *turn, written.text)):
        assert_has(trace, "text token_ids sources offsets allocations logprobs entropies")
    stream = rb.stream(model, probe, *turn, max_new_tokens=80)
    spans = list(stream)
    for detection in (stream.result(), rb.detect(model, probe, *turn, written.text)):
        assert detection.text == stream.text == written.text
        assert [span.text for span in detection.spans] == [span.text for span in spans]
        assert_has(detection, f"{DETECTION} trace")
        assert_has(detection.spans[0], SPAN)
        assert_has(detection.to_json(), DETECTION)
        assert_has(detection.to_json()["spans"][0], SPAN)


def test_the_keys_of_detect_and_guide(scenes, command, detect_case, tmp_path):
    assert_has(detect_case("plain.jsonl", "coco")[1][0], f"id image {DETECTION}")

    workdir = shutil.copytree(scenes.root / "coco", tmp_path / "coco")
    inputs = f"--workdir={workdir}", f"--model={scenes.folder}", f"--images={scenes.files.images}"
    assert command("guide", *inputs, "--false_alarm_rates=0.01")[0] == 0
    guided = json.loads((workdir / "guided.json").read_text())
    assert_has(guided, "format_version version model method settings images greedy rollback")
    assert_has(guided["greedy"], f"{CAPTION_SCORES} captions")
    point = (
        "false_alarm_rate threshold measured_false_alarm_rate change change_intervals struck_out"
    )
    assert_has(guided["rollback"]["logprob"][0], f"{point} {CAPTION_SCORES} captions")
    assert_has(guided["rollback"]["probe"][0], f"{point} against_logprob")

    assert command("evaluate", f"--workdir={workdir}", "--methods=avg_prob")[0] == 0
    chair = json.loads((workdir / "results.json").read_text())["chair"]
    assert_has(chair, "chair_s chair_i captions mentions")
