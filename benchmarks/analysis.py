"""The analyses on synthetic shares of the paper's size, and the solver against scikit-learn."""

import dataclasses
import tempfile
import time
from collections.abc import Sequence

import numpy as np
from absl import app, flags
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler

import rolebreak_jax as rb
from benchmarks.common import clock, peak_bytes, report
from rolebreak_jax.analysis.analyze import analyze
from rolebreak_jax.experiments import wide_linear
from rolebreak_jax.experiments.learners import Linear
from rolebreak_jax.experiments.method import Dataset, Method, score_splits
from rolebreak_jax.experiments.splits import cross_validation_splits, holdout_splits
from rolebreak_jax.experiments.sweeps import sweep
from rolebreak_jax.method.logistic import fit_logistic
from rolebreak_jax.store.format import Manifest, Rows
from rolebreak_jax.store.shards import Store

IMAGES = flags.DEFINE_integer("images", 500, "Each has 36 rows, as in POPE.")
LAYERS = flags.DEFINE_integer("layers", 32, "The model's depth.")
HEADS = flags.DEFINE_integer("heads", 32, "Heads in each layer.")
PARTS = flags.DEFINE_list("parts", ["analysis", "solver"], "Also wide: the head outputs' probe.")
HEAD_WIDTH = flags.DEFINE_integer("head_width", 128, "For wide: the values in a head's output.")
WHOLE = flags.DEFINE_bool("whole", False, "For wide: hold the rows whole, to compare.")
PEER_FITS = flags.DEFINE_integer(
    "peer_fits", 25, "How many of the 25 fits scikit-learn does; its time is scaled up to all."
)
WORKDIR = flags.DEFINE_string("workdir", None, "A new folder to keep. By default, a temporary one.")

SUBSETS = np.array(["random", "popular", "adversarial"])
QUESTIONS, FACTORS, IMAGES_A_SHARD = 18, 384, 20
# scikit-learn has reached our objective when it is this close, in proportion.
SAME_OBJECTIVE = 1e-3


def shard_rows(images: np.ndarray, loadings: np.ndarray, roles: np.ndarray) -> Rows:
    """Heads share factors, as do the rows of an image or question. One factor holds the label."""
    rng = np.random.default_rng(images[0] + 1)
    image, number, answers = np.indices((len(images), QUESTIONS, 2)).reshape(3, -1)
    question, count = image * QUESTIONS + number, len(image)
    labels = answers ^ rng.integers(2, size=count)[question]

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    factors = 0.5 * normal(len(images), FACTORS)[image] + 0.7 * normal(count, FACTORS)[question]
    factors += 0.5 * normal(count, FACTORS)
    factors[:, 1] += answers - 0.5
    factors[:, 2] = 0.6 * factors[:, 2] + 1.6 * (labels - 0.5)
    factors[labels == 1] *= 1.1
    logits = (factors @ loadings).reshape(count, *roles.shape) + roles
    columns = {
        field.name: np.zeros((count, *field.metadata["shape"]), field.metadata["dtype"])
        for field in dataclasses.fields(Rows)
        if field.name != "allocations"
    }
    examples = (images[0] * QUESTIONS + question).astype(str)
    texts = np.where(answers, "Yes", "No")
    columns |= {"ids": np.strings.add(examples, texts), "example_ids": examples, "texts": texts}
    columns |= {"image_ids": images[image].astype(str), "subsets": SUBSETS[number % len(SUBSETS)]}
    columns |= {"labels": labels, "answers": answers}
    return Rows(**columns, allocations=softmax(logits + 0.12 * normal(*logits.shape), axis=-1))


def write_store(workdir: str) -> None:
    rng, shape = np.random.default_rng(0), (LAYERS.value, HEADS.value, 4)
    roles = 1.5 * rng.standard_normal(shape, np.float32)
    # A power law: a few factors move many heads together, and a long tail remains.
    strengths = np.arange(1, FACTORS + 1, dtype=np.float32)[:, None] ** -0.6
    loadings = rng.standard_normal((FACTORS, roles.size), np.float32)
    loadings *= 0.6 * strengths / np.linalg.norm(strengths)
    shards = np.split(np.arange(IMAGES.value), range(IMAGES_A_SHARD, IMAGES.value, IMAGES_A_SHARD))
    wide = [*shape[:2], HEAD_WIDTH.value]
    manifest = Manifest(
        model={"name": "synthetic", "family": "llava", "layers": shape[0], "heads": shape[1]},
        prompt={},
        benchmark="pope",
        unit="answer",
        settings={},
        inputs="synthetic",
        channels={"head_outputs": wide} if "wide" in PARTS.value else {},
        shards=len(shards),
    )
    store = Store.create(workdir, manifest)
    for index, images in enumerate(shards):
        rows = shard_rows(images, loadings, roles)
        store.write_shard(
            index, rows, {name: head_outputs(rows, rng) for name in manifest.channels}
        )


def head_outputs(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Each head's shares times a fixed value vector for each source, plus noise."""
    shape = (*rows.allocations.shape[1:], HEAD_WIDTH.value)
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    outputs = np.empty((len(rows.ids), *shape[:2], shape[-1]), np.float16)
    for output, shares in zip(outputs, rows.allocations, strict=True):
        noise = rng.random(output.shape, np.float32) - 0.5
        output[:] = (shares[..., None, :] @ values)[..., 0, :] + noise
    return outputs


def measure_analysis(workdir: str) -> None:
    with clock() as reading:
        results = analyze(workdir)
    report(
        part="analysis",
        shares=[results["data"]["rows"], LAYERS.value, HEADS.value, 4],
        minutes=reading.seconds / 60,
        compiling_seconds=reading.compiling,
        peak_gb=peak_bytes() / 1e9,
        analyses=sum(entry["status"] == "done" for entry in results["analyses"].values()),
        probes=len(results["probes"]),
        converged=all(probe["converged"] for probe in results["probes"].values()),
        detector_auroc=results["probes"]["holdout/ilr/full"]["auroc"],
    )


def measure_wide(workdir: str) -> None:
    """One holdout of one subset, on the head outputs. Run it alone, for its own peak memory."""
    if WHOLE.value:
        wide_linear.reads_in_pieces = lambda rows, width: False
    features = rb.load_features(workdir)
    split = holdout_splits(features, [42])[0]
    method = Method("V5", lambda f: f.channel("head_outputs"), Linear())
    (scored,) = score_splits(method, features, [split])
    report(
        part="wide",
        matrix=[len(split.train) + len(split.test), scored.features],
        peak_gb=peak_bytes() / 1e9,
        converged=scored.converged,
        auroc=float(roc_auc_score(features.labels[split.test], scored.scores)),
    )


def objective(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    losses = np.logaddexp(0, (1 - 2 * labels) * logits.astype(float))
    return float(losses.sum() + np.square(weights, dtype=float).sum() / 2)


def peer_fit(inputs: np.ndarray, labels: np.ndarray, **options: float) -> tuple[float, float, int]:
    """Seconds, objective and iterations of scikit-learn's L-BFGS, in float32 like ours."""
    start = time.perf_counter()
    scaled = StandardScaler().fit_transform(inputs)
    model = LogisticRegression(max_iter=20_000, **options).fit(scaled, labels)
    seconds = time.perf_counter() - start
    reached = objective(model.decision_function(scaled), labels, model.coef_)
    return seconds, reached, int(model.n_iter_[0])


def measure_solver(workdir: str) -> None:
    """The detector's 5 x 5 cross-validation. Our time includes any compiling."""
    features = rb.load_features(workdir)
    pooled = dataclasses.replace(features, subsets=np.full(len(features), ""))
    splits, labels = cross_validation_splits(pooled), features.labels
    inputs = np.asarray(rb.ilr(features.allocations)).reshape(len(labels), -1)
    data = Dataset(inputs, labels, features.image_ids, features.ids)
    with clock() as ours:
        fits = list(sweep(fit_logistic, data, splits, C=1.0))
    gaps, seconds, iterations = [], [], []
    # The loosest tolerance that reaches our objective on the first fit. The search is not timed.
    tolerance = 1e-4
    for index, (split, fit) in enumerate(zip(splits[: PEER_FITS.value], fits, strict=False)):
        rows, targets = inputs[split.train], labels[split.train]
        logits = (rows - fit.mean) @ fit.weights + fit.bias
        target = objective(logits, targets, fit.weights * rows.std(0, dtype=float))
        while True:
            elapsed, reached, steps = peer_fit(rows, targets, tol=tolerance)
            if index or reached <= target * (1 + SAME_OBJECTIVE) or tolerance < 1e-8:
                break
            tolerance /= 2
        gaps.append(reached / target - 1)
        seconds.append(elapsed)
        iterations.append(steps)
    peer = float(np.mean(seconds)) * len(splits)
    report(
        part="solver",
        fits=len(splits),
        matrix=list(inputs.shape),
        seconds=ours.seconds,
        compiling_seconds=ours.compiling,
        iterations=max(int(fit.iterations) for fit in fits),
        peer_seconds=peer,
        peer_fits_timed=len(seconds),
        peer_tolerance=tolerance,
        peer_iterations=float(np.mean(iterations)),
        peer_least_excess_objective=min(gaps),
        peer_most_excess_objective=max(gaps),
        speed_up=peer / ours.seconds,
    )


def main(_: Sequence[str]) -> None:
    parts = {"analysis": measure_analysis, "solver": measure_solver, "wide": measure_wide}
    if unknown := set(PARTS.value) - set(parts):
        raise app.UsageError(f"--parts takes {', '.join(parts)}, not {', '.join(unknown)}.")
    with tempfile.TemporaryDirectory() as temporary:
        workdir = WORKDIR.value or temporary
        write_store(workdir)
        for name in PARTS.value:
            parts[name](workdir)


if __name__ == "__main__":
    app.run(main)
