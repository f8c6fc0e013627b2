"""Both releases keep working: their names, arguments, fields, flags and JSON keys.

The first part of this file was taken from c79ec1b, and the rest from 2598f2c. The interface may
grow, so each check is that the released part is still there and does what it did. Add to this file
at a release, and never take anything out of it.
"""

import dataclasses
import importlib
import inspect
import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.configs import default, paper
from tests.data.download.conftest import server as download_server  # noqa: F401
from tests.data.samples import write
from tests.experiments.synthetic import make_store
from tests.interop.test_instances import label, photos  # noqa: F401
from tests.models.loading.conftest import server as hub_server  # noqa: F401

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


def assert_signature(name, arguments):
    before = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    now = inspect.signature(released(name)).parameters
    for place, old in enumerate(before.values()):
        new = now[old.name]
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now).index(old.name), new.kind) == (place, old.kind)
        if old.default is not old.empty:
            assert new.default is not new.empty
            assert old.default is ... or new.default == old.default
    assert all(new.default is not new.empty for key, new in now.items() if key not in before)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    assert_signature(name, SIGNATURES[name])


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


# What 2598f2c added.

SAMPLING = "temperature=0.0, top_p=1.0, seed=0"
ADDED_SIGNATURES = {
    "fit_role": "coords, faithful, *, noise=1e-5",
    "fit_probe": "allocations, labels, *, mask=None, return_converged=False",
    "load_model": "folder_or_hub_id, *, layers=None, revision=None, base_model=None",
    "generate": f"model, image, prompt, *, {SAMPLING}",
    "load_features": "workdir, *, labels=None",
    "detect": f"model, probe, image, prompt, *, {SAMPLING}, repair=None",
    "stream": f"model, probe, image, prompt, *, {SAMPLING}",
    "analysis.analyze.analyze": "workdir, *, labels=None",
    "analysis.effects.rematched_pairs": "positions, labels, responses, *, draws, seed=0",
    "analysis.effects.reproducibility": "values, pairs, groups, *, null_pairs=None",
}
ADDED_DEFAULTS = {
    **dict.fromkeys(("revision", "base_model", "layers")),
    **dict.fromkeys(("columns", "labels"), ()),
    "temperature": 0.0,
    "top_p": 1.0,
    "seed": 0,
    "original_recipes": False,
}
LOADING = "revision base_model"
# `name=value` also pins a default, as `--help` prints it.
ADDED_FLAGS = {
    "download": "output=data num_images sample_seed=42 limit",
    "label": "images output=instances.json detector dtype=float32 present_above=0.9 "
    "absent_below=0.5",
    "doctor": f"workdir {MODEL} {LOADING} {HOSTS} benchmark layers max_new_tokens families",
    "check": "columns",
    "extract": f"{LOADING} columns layers temperature top_p seed",
    "train": "labels",
    "evaluate": "labels original_recipes",
    "analyze": "labels",
    "run": " ".join(ADDED_DEFAULTS),
    "grid": f"config workdir models benchmarks limit channels methods only layers dtype {HOSTS}",
    "detect": f"{LOADING} columns temperature top_p seed repair",
    "guide": f"{LOADING} probe limit false_alarm_rates=0.01,0.02,0.05,0.1,0.2 retries=4",
    "intervene": f"{MODEL} {LOADING} workdir images contexts batch_size allow_partial draws=5 "
    "head_fractions=0.05,0.15,0.3 strengths=0.5,1 tuning_images=200 test_images=400",
    "verify": LOADING,
}
PROMPT = "Describe this image."


@pytest.fixture
def succeeds(command):
    """Runs a command that must end with status 0, and gives its output."""

    def run(*arguments):
        status, out, errors = command(*arguments)
        assert status == 0, errors
        return out

    return run


@pytest.fixture
def captions(scenes):
    """The demo's caption probe and one scene, as arguments of `rb.detect` and as flags."""
    folder, image = scenes.root / "coco/probe", f"{scenes.files.images}/scene_{2:012d}.png"
    flags = f"--model={scenes.folder}", f"--probe={folder}", "--max_new_tokens=80"
    return (scenes.model, rb.load_probe(folder), image, PROMPT), flags


@pytest.fixture
def script(command, monkeypatch):
    """Runs `python launch/NAME.py`, for a script that is not a `rolebreak` command."""
    from rolebreak_jax.launch import main

    def run(name, *flags):
        path = str(Path(__file__).parents[1] / "launch" / f"{name}.py")
        monkeypatch.setitem(main.COMMANDS, name, "")
        monkeypatch.setattr(runpy, "run_module", lambda *_, **__: as_main(path))
        return command(name, *flags)

    def as_main(path):
        sys.argv[0] = path
        runpy.run_path(path, run_name="__main__")

    return run


@pytest.mark.parametrize("name", ADDED_SIGNATURES)
def test_the_added_arguments(name):
    assert_signature(name, ADDED_SIGNATURES[name])


@pytest.mark.parametrize("name", ADDED_FLAGS)
def test_the_added_flags_and_their_defaults(command, name):
    _, *entries = re.split(r"^\s+--(?:\[no\])?(?=\w+:)", command(name, "--help")[1], flags=re.M)
    listed = dict(entry.split(":", 1) for entry in entries)
    for flag, _, value in (pair.partition("=") for pair in ADDED_FLAGS[name].split()):
        assert (f"(default: '{value}')" if value else "") in listed[flag]


def test_the_added_configs():
    from rolebreak_jax.configs import builtin

    config = default.get_config()
    assert {name: config[name] for name in ADDED_DEFAULTS} == ADDED_DEFAULTS
    for name, model in {
        "qwen2_5_vl": "Qwen/Qwen2.5-VL-7B-Instruct",
        "llava_next_vicuna": "llava-hf/llava-v1.6-vicuna-7b-hf",
        "llava_next_mistral": "llava-hf/llava-v1.6-mistral-7b-hf",
        "internvl3": "OpenGVLab/InternVL3-8B-hf",
        "gemma3": "google/gemma-3-4b-it",
        "smolvlm": "HuggingFaceTB/SmolVLM-256M-Instruct",
    }.items():
        config = paper.get_config(f"{name}_coco500")
        assert (config.model, config.benchmark, config.num_images) == (model, "coco", 500)
    for benchmark in ("pope", "coco"):
        config = builtin.get_config(f"builtin_{benchmark}")
        assert (config.model, config.benchmark) == ("builtin", benchmark)


def test_the_added_keys_of_a_detection_say_what_was_not_scored(captions):
    arguments, _ = captions
    found = rb.detect(*arguments, "A dog, and no cat.").to_json()
    assert (found["generated"], found["truncated"], found["unscored"]) == (False, False, None)
    assert found["denied"] == [{"start": 14, "end": 17, "text": "cat", "category": "cat"}]
    (span,) = found["spans"]
    assert span["unfamiliar"] in (True, False) and span["calibrated"] != span["unfamiliar"]
    cut = rb.detect(*arguments, max_new_tokens=1).to_json()
    assert (cut["generated"], cut["truncated"], cut["unscored"]) == (True, True, "no_mention")
    for response, unit, reason in (
        (" ", None, "empty"),
        ("<think>A dog.</think>", None, "only_reasoning"),
        ("A dog.", "answer", "no_answer"),
        ("42", "sentence", "no_sentence"),
    ):
        assert rb.detect(*arguments, response, unit=unit).unscored == reason


@pytest.mark.parametrize("repair", ["drop", "resample"])
def test_a_repair_removes_what_is_flagged_and_keeps_the_original(captions, succeeds, repair):
    arguments, flags = captions
    plain = rb.detect(*arguments, max_new_tokens=80, threshold=0)
    repaired = rb.detect(*arguments, max_new_tokens=80, threshold=0, repair=repair)
    assert plain.spans and repaired.original == repaired.before.text == plain.text
    assert rb.find_mentions(repaired.text) == repaired.spans == []
    flags += f"--image={arguments[2]}", "--threshold=0", f"--repair={repair}", "--json"
    found = json.loads(succeeds("detect", *flags))
    assert (found["text"], found["original"]) == (repaired.text, plain.text)
    assert [span["text"] for span in found["original_spans"]] == [s.text for s in plain.spans]


def test_sampling_is_seeded_alike_everywhere(captions, succeeds):
    (model, probe, *turn), flags = captions
    sampling = {"temperature": 4.0, "top_p": 0.99, "seed": 3}
    text = rb.generate(model, *turn, 80, **sampling).text
    assert text != rb.generate(model, *turn, 80, **sampling | {"seed": 4}).text
    assert rb.stream(model, probe, *turn, max_new_tokens=80, **sampling).result().text == text
    flags += tuple(f"--{name}={value}" for name, value in sampling.items())
    assert json.loads(succeeds("detect", *flags, f"--image={turn[0]}", "--json"))["text"] == text


def test_a_batch_takes_columns_and_a_failed_row_costs_no_other(captions, command, tmp_path):
    (*_, image, _), flags = captions
    rows = [{"shot": image, "said": "A dog."}, {"shot": "absent.png", "said": "A cat."}]
    flags += f"--input={write(tmp_path / 'rows.jsonl', rows)}", "--columns=image=shot,response=said"
    # In a batch, the settings for writing are accepted beside responses that are given.
    status, out, _ = command("detect", *flags, "--temperature=0.5", "--retries=1")
    scored, failed = map(json.loads, out.splitlines())
    assert (status, scored["id"], scored["spans"][0]["text"]) == (1, "row-1", "dog")
    assert (failed["prompt"], failed["text"]) == (PROMPT, "A cat.") and "missing" in failed["error"]


def test_layers_keeps_the_first_layers_and_labels_replaces_the_labels(scenes, succeeds, tmp_path):
    files = ",".join(scenes.files.annotations["pope"])
    flags = f"--model={scenes.folder}", f"--annotations={files}", f"--images={scenes.files.images}"
    succeeds("extract", *flags, "--benchmark=pope", "--layers=2", f"--workdir={tmp_path}")
    cut, whole = rb.load_features(tmp_path), rb.load_features(scenes.root / "pope")
    np.testing.assert_allclose(cut.allocations, whole.allocations[:, :2], atol=1e-4)
    assert rb.load_model(scenes.folder, layers=2).identity["layers"] == 2

    wrong = cut.labels == 1
    pairs = zip(cut.example_ids[wrong], cut.answers[wrong].tolist(), strict=True)
    swapped = write(tmp_path / "swapped.jsonl", [{"id": id, "label": a} for id, a in pairs])
    assert (rb.load_features(tmp_path, labels=swapped).labels == 1 - cut.labels).all()
    succeeds("train", f"--workdir={tmp_path}", f"--labels={swapped}")
    record = rb.load_probe(tmp_path / "probe").info.training["extraction"]["labels"]
    assert (record["files"], record["changed"]) == (["swapped.jsonl"], wrong.sum())
    assert_has(record, "digest left_out")


def test_a_revision_and_a_base_model_choose_the_weights(
    hub_server,  # noqa: F811
    checkpoint,
    succeeds,
    tmp_path,
):
    from tests.extraction.samples import as_flags, write_inputs
    from tests.models.loading.test_fine_tunes import edit, write_adapter

    write_adapter(adapter := tmp_path / "adapter", base := checkpoint("llava"))
    expected = rb.load_model(adapter).identity["fingerprint"]
    edit(adapter / "adapter_config.json", base_model_name_or_path="someone/gone")
    hub_server.publish("someone/tuned", base)
    commit = hub_server.publish("someone/tuned", adapter, "v1")
    loaded = rb.load_model("someone/tuned", revision="v1", base_model=base)
    flags = as_flags(write_inputs(tmp_path, 1)["pope"] | {"workdir": tmp_path / "run"})
    succeeds("extract", *flags, "--model=someone/tuned", "--revision=v1", f"--base_model={base}")
    for record in (loaded.record, rb.load_features(tmp_path / "run").manifest.model):
        assert (record["fingerprint"], record["commit"]) == (expected, commit)


def test_download_fetches_what_a_config_reads(download_server, succeeds):  # noqa: F811
    succeeds("download", "pope", "--limit=2")
    counts = json.loads(succeeds("check", "--config=llava_7b_pope", "--limit=2", "--json"))
    assert (counts["images"], counts["evidence_checked"]) == (2, True)


def test_label_writes_present_and_unsure_objects(label, tmp_path):  # noqa: F811
    assert label()[0] == 0
    written = json.loads((tmp_path / "instances.json").read_text())
    names = {category["id"]: category["name"] for category in written["categories"]}
    (image,) = [image for image in written["images"] if image["file_name"] == "a.png"]
    present = [a["category_id"] for a in written["annotations"] if a["image_id"] == image["id"]]
    assert [names[id] for id in (*present, *image["unsure_category_ids"])] == ["dog", "cat"]


def test_doctor_checks_a_workdir_and_a_model(scenes, succeeds, tmp_path):
    out = succeeds("doctor", "--families=", f"--workdir={tmp_path}", f"--model={scenes.folder}")
    assert {"devices", "workdir", "memory"} <= set(re.findall(r"^ok +(\w+)", out, re.MULTILINE))


def test_grid_runs_a_config_and_writes_its_tables(scenes, succeeds, tmp_path):
    shutil.copytree(scenes.root / "pope", tmp_path / "llava_7b_pope")
    settings = {"model": str(scenes.folder), "benchmark": "pope", "images": scenes.files.images}
    settings["annotations"] = scenes.files.annotations["pope"]
    (tmp_path / "mine.py").write_text(f"def get_config(name):\n    return {settings!r}\n")
    flags = f"--workdir={tmp_path}", f"--config={tmp_path / 'mine.py'}", "--num_processes=1"
    flags += "--models=llava_7b", "--benchmarks=pope", "--methods=avg_prob", "--only=roles"
    succeeds("grid", *flags)
    results = json.loads((tmp_path / "llava_7b_pope/results.json").read_text())
    assert_has(results, "title")
    assert_has(results["settings"], "original_recipes")
    header, first, *_ = (tmp_path / "tables/detection.csv").read_text().replace('"', "").split("\n")
    assert header == "model,benchmark,row,metric,value,std,paper,paper_std,workdir"
    assert f"pope,avg_prob,auroc,{results['methods']['avg_prob']['auroc']}," in first


def test_the_added_keys_of_guide_and_intervene(scenes, succeeds, tmp_path):
    workdir = shutil.copytree(scenes.root / "coco", tmp_path / "coco")
    flags = f"--workdir={workdir}", f"--model={scenes.folder}", f"--images={scenes.files.images}"
    succeeds("guide", *flags, "--false_alarm_rates=0.2", "--limit=8")
    guided = json.loads((workdir / "guided.json").read_text())
    assert guided["images"] == 8
    assert_has(guided["early_ending"][0], f"mentions chair_once {CAPTION_SCORES}")
    for remedy in ("resample", "drop", "rollback"):
        for point in (guided[remedy]["probe"][0], guided["own_threshold"][remedy]):
            assert_has(point, f"threshold change chair_once at_equal_recall {CAPTION_SCORES}")
    assert guided["drop"]["probe"][0]["words"] < guided["greedy"]["words"]

    trial = "--head_fractions=0.25", "--strengths=1", "--draws=1"
    succeeds("intervene", *flags, *trial, "--tuning_images=8", "--test_images=8")
    pushed = json.loads((workdir / "intervention.json").read_text())
    assert pushed["chosen"] == {"heads": 10, "strength": 1}
    assert np.shape(pushed["role"]) == (5, 8, 3) and np.shape(pushed["test"]["heads"]) == (10, 2)
    assert pushed["captions"]["test"]["greedy"] == list(guided["greedy"]["captions"].values())
    assert_has(pushed["images"], "tuning test")
    assert_has(pushed["tuning"][0], f"heads strength {CAPTION_SCORES}")
    assert_has(pushed["test"]["pushes"], "top opposite random")
    assert_has(pushed["test"]["top_against"], "random opposite")


@pytest.mark.slow
def test_the_training_scripts_write_models_that_load(script, scenes, tmp_path, monkeypatch):
    import optax

    from tests.models.checkpoints import write_frozen_parts

    # Muon takes a minute to compile, and the trainers' own tests cover it.
    monkeypatch.setattr(optax.contrib, "muon", lambda *_, **__: optax.sgd(1e-3))
    steps = "--tower_steps=1", "--decoder_steps=1"
    assert script("train_demo_model", f"--output={tmp_path}/demo", *steps)[0] == 0
    assert rb.load_model(tmp_path / "demo").identity["family"] == "llava"

    _, _, errors = script(
        "train_builtin_model",
        *(f"--{name}={folder}" for name, folder in write_frozen_parts(tmp_path).items()),
        *(f"--{stage}_steps=1" for stage in ("head", "adapter", "refinement")),
        f"--annotations={','.join(scenes.files.annotations['coco'])}",
        *(f"--images={scenes.files.images}", f"--workdir={tmp_path}/mine", "--dtype=float32"),
    )
    assert rb.load_model(tmp_path / "mine/builtin").identity["family"] == "builtin"
    assert rb.load_probe(tmp_path / "mine/builtin/answers").info.unit == "answer"
    # After one step the model names no object, so only the last probe has nothing to learn from.
    assert "Extracting coco" in errors and "the rows come from 0" in errors


# Finished results are reused by version, so no release may have an earlier one's.
RELEASED_VERSIONS = {"c79ec1b": "0.1.0", "2598f2c": "0.1.0"}


def test_the_version_is_above_every_released_one():
    def numbers(version):
        return [int(part) for part in version.split(".")]

    assert numbers(rb.__version__) > max(map(numbers, RELEASED_VERSIONS.values()))
