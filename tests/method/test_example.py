import pathlib
import re
import runpy
import sys

import pytest
from scipy.stats import norm

import rolebreak_jax as rb

EXAMPLE = pathlib.Path(__file__).parents[2] / "examples" / "pure_functions.py"


@pytest.mark.slow
def test_the_example_finds_the_head_that_it_planted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), str(tmp_path / "probe")])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert "layer 2, head 5" in printed
    assert rb.load_probe(tmp_path / "probe").weights.shape == (4, 6, 3)
    # One score moves by three deviations, of which the softmax keeps a part of sqrt(3/4).
    best = norm.cdf(3 * (3 / 4) ** 0.5 / 2**0.5)
    held_out, cross_validated = map(float, re.findall(r"AUROC: (\S+)", printed))
    assert abs(held_out - best) < 0.04
    assert abs(cross_validated - best) < 0.03
