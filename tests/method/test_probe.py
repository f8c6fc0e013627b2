import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import ConvergenceWarning, ProbeInfo, check_compatible, fit_probe, predict
from rolebreak_jax.method import probe as probe_module
from tests.method import reference

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHARES, LABELS = reference.correlated_allocations()
MODEL = {"name": "llava-7b", "family": "llava", "fingerprint": "aaaa", "layers": 4, "heads": 5}
PROMPT = {"template": "USER: {}", "options": {"preprocessing": "crop", "size": [3, 3]}}


@pytest.fixture(scope="module")
def probe():
    return fit_probe(SHARES, LABELS)


def described(probe):
    info = ProbeInfo(model=MODEL, prompt=PROMPT, unit="answer", scored_token="last", eps=1e-6)
    return dataclasses.replace(probe, info=info)


def fitted_in_every_way(shares, labels, count):
    """Probes of the first `count` rows: plain, jitted, and vmapped over masks and over data."""
    first, rows = (shares[:count], labels[:count]), np.arange(len(labels))
    masks = np.stack([rows % 3 > 0, rows < count])
    stacked = [np.stack([array[-count:], array[:count]]) for array in (shares, labels)]
    batches = over_masks(shares, labels, masks), jax.vmap(fit_probe)(*stacked)
    seconds = [jax.tree.map(lambda leaf: leaf[1], batch) for batch in batches]
    return [fit_probe(*first), jax.jit(fit_probe)(*first), *seconds]


@jax.jit
def over_masks(shares, labels, masks):
    return jax.vmap(lambda mask: fit_probe(shares, labels, mask=mask))(masks)


def structural_zeros(shares):
    shares[..., 0] = 0
    return shares / shares.sum(-1, keepdims=True)


def constant_heads(shares):
    shares[:, 0, 0], shares[:, 1, 2] = [1, 0, 0, 0], [0.1, 0.2, 0.3, 0.4]
    return shares


def rounding_that_tells_the_label(shares):
    shares[:, 0] = [0.1, 0.2, 0.3, 0.4]
    shares[:, 0, :, 1] *= 1 + 1e-6 * LABELS[:, None] + 3e-7 * (np.arange(500)[:, None] % 2)
    return shares


@pytest.mark.parametrize(
    "edit", [np.asarray, structural_zeros, constant_heads, rounding_that_tells_the_label]
)
@pytest.mark.slow
def test_probabilities_equal_scikit_learns(edit):
    shares = edit(SHARES.copy())
    expected = reference.probabilities(shares[:400], LABELS[:400], shares)
    for probe in fitted_in_every_way(shares, LABELS, 400):
        np.testing.assert_allclose(predict(probe, shares), expected, atol=0.003)


@pytest.mark.parametrize(("eps", "C"), [(1e-3, 1.0), (1e-6, 1e-5), (1e-6, 100.0)])
def test_settings_reach_the_fit(eps, C):
    expected = reference.probabilities(SHARES, LABELS, SHARES, eps, C)
    found = predict(fit_probe(SHARES, LABELS, eps=eps, C=C), SHARES)
    np.testing.assert_allclose(found, expected, atol=0.003)


@pytest.mark.slow
def test_more_features_than_rows():
    shares, labels = reference.correlated_allocations(300, layers=12, heads=14)
    expected = reference.probabilities(shares[:200], labels[:200], shares)
    probes = over_masks(shares, labels, np.arange(300) < np.array([[100], [200]]))
    np.testing.assert_allclose(
        jax.vmap(predict, (0, None))(probes, shares)[1], expected, atol=0.005
    )


def test_nothing_but_constants_gives_the_base_rate():
    shares = np.full_like(SHARES, 0.25)
    np.testing.assert_allclose(predict(fit_probe(shares, LABELS), shares), LABELS.mean(), atol=1e-3)


def test_it_has_3lh_plus_one_parameters_beside_the_role(probe):
    sizes = [sum(leaf.size for leaf in jax.tree.leaves(x)) for x in (described(probe), probe.role)]
    assert sizes[0] - sizes[1] == 3 * 4 * 5 + 1


def test_predict_under_jit_vmap_and_grad(probe):
    probe, expected = described(probe), predict(probe, SHARES)
    np.testing.assert_allclose(jax.jit(predict)(probe, SHARES), expected, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(predict, (None, 0))(probe, SHARES), expected, atol=1e-5)
    slope = jax.grad(lambda p: predict(p, SHARES).sum())(probe).bias
    assert slope == pytest.approx(float((expected * (1 - expected)).sum()), rel=1e-4)
    assert np.isfinite(jax.grad(predict, 1)(probe, structural_zeros(SHARES.copy())[0])).all()


def test_other_row_counts_and_settings_share_a_compilation(probe):
    compiled = probe_module._fit._cache_size()
    fit_probe(SHARES[:333], LABELS[:333] == 1, eps=1e-4, C=0.3, max_iterations=999)
    assert probe_module._fit._cache_size() == compiled


def test_equal_info_shares_a_compilation(probe):
    assert len({described(probe).info, described(probe).info}) == 1
    assert dataclasses.replace(described(probe).info, unit="span") != described(probe).info


def test_it_says_when_it_does_not_converge():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        fit_probe(SHARES, LABELS, max_iterations=2)
    assert not fit_probe(SHARES, LABELS, max_iterations=2, return_converged=True)[1]
    assert fit_probe(SHARES, LABELS, return_converged=True)[1]


def with_value(value):
    shares = SHARES.copy()
    shares[7, 1, 2, 3] = value
    return shares


@pytest.mark.parametrize(
    ("shares", "labels", "options", "message"),
    [
        (with_value(np.nan), LABELS, {}, "NaN or infinity, at index 7"),
        (with_value(-0.1), LABELS, {}, "negative shares, at index 7"),
        (SHARES, 0 * LABELS, {}, r"one class \(500 faithful, 0 hallucinated"),
        (SHARES[:0], LABELS[:0], {}, "nothing"),
        (SHARES, 2 * LABELS - 1, {}, "row .* has -1"),
        (SHARES, LABELS[1:], {}, r"\[500, 4, 5, 4\] and \[499\]"),
        (SHARES[..., :3], LABELS, {}, r"\[500, 4, 5, 3\]"),
        (SHARES[:, 0], LABELS, {}, r"\[N, L, H, 4\]"),
        (SHARES, LABELS, {"mask": LABELS == 1}, r"one class \(0 faithful"),
        (SHARES, LABELS, {"mask": np.arange(500)}, "`mask` must be a boolean mask"),
        (SHARES, LABELS, {"C": 0}, "C must be"),
        (SHARES, LABELS, {"eps": np.nan}, "eps must be"),
    ],
)
def test_bad_training_input_is_named(shares, labels, options, message):
    with pytest.raises(RoleBreakError, match=message):
        fit_probe(shares, labels, **options)


@pytest.mark.parametrize(
    ("shares", "labels"),
    [
        (with_value(np.nan), LABELS),
        (with_value(-0.1), LABELS),
        (SHARES, 0 * LABELS),
        (SHARES, 0 * LABELS + 1),
        (SHARES, 2 * LABELS - 1),
    ],
)
@pytest.mark.slow
def test_under_jit_bad_values_give_nan_and_never_a_plausible_probe(shares, labels):
    assert np.isnan(predict(jax.jit(fit_probe)(shares[:400], labels[:400]), SHARES)).all()


def test_a_traced_eps_is_refused_with_the_remedy():
    with pytest.raises(RoleBreakError, match="static_argnames"):
        jax.jit(fit_probe)(SHARES, LABELS, eps=1e-3)


def test_bad_input_to_predict_is_named(probe):
    with pytest.raises(RoleBreakError, match="4 layers of 5 heads"):
        predict(probe, SHARES[:, :1])
    with pytest.raises(RoleBreakError, match="NaN"):
        predict(probe, with_value(np.nan))


def test_a_probe_knows_its_model_and_prompt(probe):
    probe = described(probe)
    as_tuple = PROMPT | {"options": {"preprocessing": "crop", "size": (3, 3)}}
    check_compatible(probe, MODEL | {"name": "moved"}, as_tuple)
    with pytest.raises(RoleBreakError, match=r"llava-7b.*aaaa.*tuned.*bbbb"):
        check_compatible(probe, MODEL | {"name": "tuned", "fingerprint": "bbbb"}, PROMPT)
    with pytest.raises(RoleBreakError, match=r"family llava.*family minigpt4"):
        check_compatible(probe, MODEL | {"family": "minigpt4"}, PROMPT)
    with pytest.raises(RoleBreakError, match="preprocessing: 'crop', not 'pad'"):
        check_compatible(probe, MODEL, PROMPT | {"options": {"preprocessing": "pad"}})


def test_a_bare_probe_is_checked_for_shape_alone(probe):
    check_compatible(probe, MODEL, PROMPT)
    with pytest.raises(RoleBreakError, match="has 40 layers"):
        check_compatible(probe, MODEL | {"layers": 40}, PROMPT)


def test_the_detector_stands_alone():
    code = "import sys, rolebreak_jax.method; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    ours = {name.split(".")[1] for name in modules if name.startswith("rolebreak_jax.")}
    assert ours == {"method", "errors", "padding", "shipped", "storage"}
    assert not {"transformers", "datasets", "torch"} & set(modules)
