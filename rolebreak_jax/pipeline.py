"""The commands' steps, each driven by a config with the fields of `configs/default.py`.

Each step imports what it needs only when it runs, so that `check` and `train` do not have to wait
for transformers to load.
"""

import copy
import dataclasses
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from rolebreak_jax import hosts, progress, storage
from rolebreak_jax.data.benchmarks.check import check_benchmark
from rolebreak_jax.data.benchmarks.example import UNLABELLED, Benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.download_sources import download_advice
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.measurements import Measurement
from rolebreak_jax.user_code import own_object

if TYPE_CHECKING:
    from rolebreak_jax.extraction import Settings
    from rolebreak_jax.method import Probe
    from rolebreak_jax.models.model import Model

PROMPT_OPTIONS = ("system_prompt", "preprocessing", "max_pixels", "passage_intro")


def read_benchmark(config: ConfigDict) -> Benchmark:
    """Loads the config's benchmark, and says which of its columns were taken for what."""
    sample = {name: config[name] for name in ("num_images", "sample_seed", "limit")}
    for_files, for_images = download_advice(
        config.benchmark, config.annotations, config.images, **sample
    )
    for path, advice in (
        *((p, for_files) for p in config.annotations),
        (config.images, for_images),
    ):
        if advice and not storage.exists(path):
            raise RoleBreakError(f"{path} is missing. {advice}")
    names = ("columns", "images", "contexts", "synonyms", "limit", "num_images", "caption_prompt")
    benchmark = load_benchmark(
        config.benchmark,
        config.annotations,
        seed=config.sample_seed,
        answer_instruction=config.answer_instruction,
        **{name: config[name] for name in names},
    )
    for sentence in benchmark.notes if hosts.is_lead() else ():
        progress.note(sentence)
    return dataclasses.replace(benchmark, advice=for_images)


def open_model(
    config: ConfigDict,
    probe: "Probe | None" = None,
    unroll: bool | None = False,
    generates: bool = True,
    **preferred: Any,
) -> "Model":
    """Opens the config's model, without reading its weights yet.

    Each prompt option comes from the config if it is set there, or else from the probe, or else
    from `preferred`. The layers to measure are the probe's, or else the config's. The later ones
    are left out unless the model `generates`, or the probe reads its log-probabilities.
    """
    from rolebreak_jax.method.record import read_record
    from rolebreak_jax.models.model import Model

    options = {name: config[name] for name in PROMPT_OPTIONS if config[name] is not None}
    info = probe.info if probe else None
    record = read_record(info)
    return Model(
        config.model,
        config.dtype,
        options,
        preferred=preferred | record.prompt_options,
        model_parallelism=config.model_parallelism,
        unroll=unroll,
        revision=config.revision,
        base_model=config.base_model,
        layers=record.first_layers if info else config.layers,
        generates=generates or bool(probe and probe.plus),
    )


def extract(
    config: ConfigDict, benchmark: Benchmark | None = None, model: "Model | None" = None
) -> None:
    """Fills the workdir's store. A benchmark or model that is given replaces the config's."""
    benchmark = benchmark or read_benchmark(config)
    from rolebreak_jax.engine.sampling import Sampling
    from rolebreak_jax.extraction import Settings, extract

    sampling = Sampling(config.temperature, config.top_p, config.seed)
    names = ("scored_token", "max_new_tokens", "batch_size")
    channels = [own_object(channel, Measurement) for channel in config.channels]
    settings = Settings(
        sampling=sampling, channels=channels, **{name: config[name] for name in names}
    )
    if benchmark.name == UNLABELLED:
        check_benchmark(benchmark)  # Before a model is downloaded for nothing.
        _extract_unlabelled(config, model or open_model(config), benchmark, settings)
        return
    if config.judge:
        raise RoleBreakError("--judge makes labels, so it goes with --benchmark=unlabelled.")
    # Captioning compiles only two programs and takes many steps, so unrolling the layers pays off.
    writes = benchmark.generates
    extract(
        lambda: model or open_model(config, None, writes, writes),
        benchmark,
        config.workdir,
        settings,
    )


def _extract_unlabelled(
    config: ConfigDict, model: "Model", benchmark: Benchmark, settings: "Settings"
) -> None:
    from rolebreak_jax.extraction import extract
    from rolebreak_jax.models.model import Model
    from rolebreak_jax.second_answers import label_captions, write_labels

    slices = config.model_parallelism
    judge = (
        Model(config.judge, config.dtype, {}, model_parallelism=slices) if config.judge else model
    )
    labelled = label_captions(model, judge, benchmark, config.workdir, settings)
    extract(lambda: model, labelled, config.workdir, settings)
    if hosts.is_lead():
        write_labels(labelled, config.workdir)


def train(config: ConfigDict) -> "Probe":
    from rolebreak_jax.experiments.splits import check_seeds
    from rolebreak_jax.experiments.train import train
    from rolebreak_jax.report.detection_figures import write_reliability
    from rolebreak_jax.report.model_card import write_model_card

    check_seeds(config.seeds)
    options = {
        name: config[name] for name in ("plus", "tune", "mix", "false_alarm_rate")
    } | _fitting(config)
    probe = train(config.workdir, seed=config.seeds[0], **options)
    write_reliability(probe, config.workdir)
    write_model_card(probe, config.workdir)
    return probe


def adapt(config: ConfigDict, source: "Probe", name: str, *, unchanged: bool) -> "Probe | None":
    """Moves the probe of this name to the config's model. Only the first host returns it."""
    from rolebreak_jax.experiments import adapt as moving
    from rolebreak_jax.method import save_probe
    from rolebreak_jax.method.calibration import check_rate
    from rolebreak_jax.method.record import read_record
    from rolebreak_jax.report.model_card import write_model_card
    from rolebreak_jax.store.features import load_features

    check_rate(config.false_alarm_rate)
    moving.check_workdir(config.workdir, source, unchanged=unchanged)
    record, config = read_record(source.info), copy.deepcopy(config)
    config.update(benchmark=UNLABELLED, scored_token=record.scored_token)
    benchmark = None if unchanged else read_benchmark(config)
    model = open_model(config, source)
    moving.check_movable(source, model.record, unchanged=unchanged)
    if benchmark:
        extract(config, dataclasses.replace(benchmark, synonyms=record.synonyms), model)
    if not hosts.is_lead():
        return None
    if unchanged:
        probe = moving.move_unchanged(source, name, model.record, model.prompt_identity)
    else:
        features = load_features(config.workdir, labels=config.labels)
        probe = moving.adapt(source, name, features, config.false_alarm_rate)
    save_probe(storage.as_path(config.workdir) / "probe", probe)
    write_model_card(probe, config.workdir)
    return probe


def evaluate(config: ConfigDict) -> dict[str, Any]:
    from rolebreak_jax.experiments.evaluate import evaluate

    options = {name: config[name] for name in ("seeds", "original_recipes")} | _fitting(config)
    return evaluate(config.workdir, methods=config.methods or None, **options)


def analyze(config: ConfigDict) -> dict[str, Any]:
    from rolebreak_jax.analysis.analyze import analyze

    return analyze(config.workdir, only=config.only or None, seeds=config.seeds, **_fitting(config))


def _fitting(config: ConfigDict) -> dict[str, Any]:
    return {name: config[name] for name in ("eps", "C", "allow_partial", "labels")}
