"""`--labels` reaches every command, is recorded, and keeps results apart."""

import json

import pytest

import rolebreak_jax as rb
from rolebreak_jax.experiments.compare import compare
from tests.data.samples import write
from tests.experiments.synthetic import make_store


@pytest.mark.slow
def test_results_under_other_labels_are_recorded_and_never_mixed(command, tmp_path):
    workdir = make_store(tmp_path / "work", subsets=("random",))
    f = rb.load_features(workdir)
    # Giving the wrong answers as the truths swaps every label.
    wrong = zip(f.example_ids[f.labels == 1], f.answers[f.labels == 1].tolist(), strict=True)
    rows = [{"id": id, "label": answer} for id, answer in wrong]
    flag = f"--labels={write(tmp_path / 'swapped.jsonl', rows)}"

    def run(name, *flags):
        status, _, errors = command(name, f"--workdir={workdir}", "--seeds=42", *flags)
        assert status == 0, errors

    def evaluated(*flags):
        run("evaluate", "--methods=avg_prob", *flags)
        return json.loads((workdir / "results.json").read_text())

    plain, swapped = evaluated(), evaluated(flag)
    aurocs = [results["methods"]["avg_prob"]["auroc"] for results in (plain, swapped)]
    assert aurocs[0] != pytest.approx(0.5) and aurocs[1] == pytest.approx(1 - aurocs[0])
    record = swapped["extraction"]["labels"]
    assert (record["files"], record["changed"]) == (["swapped.jsonl"], len(rows))
    assert "swapped.jsonl" in swapped["title"] and "labels" not in plain["extraction"]

    run("analyze", "--only=roles", flag)
    assert json.loads((workdir / "analysis.json").read_text())["data"]["labels"] == record
    assert compare([workdir]).notes == [
        f"{workdir} was evaluated with the labels of swapped.jsonl."
    ]
    assert evaluated() == plain
    assert "different features or labels" in compare([workdir]).notes[0]

    run("train", flag)
    assert rb.load_probe(workdir / "probe").info.training["extraction"]["labels"] == record
    run("train")
    assert "labels" not in rb.load_probe(workdir / "probe").info.training["extraction"]
