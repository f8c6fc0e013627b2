import dataclasses
import shlex

import huggingface_hub
import pytest
from markdown_it import MarkdownIt

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.report.model_card import write_model_card


@pytest.fixture(scope="module")
def probe():
    return rb.load_probe("builtin/captions")


def changed(probe, extraction=None, notes=(), **fields):
    training = probe.info.training | {"notes": list(notes)}
    training["extraction"] = training["extraction"] | (extraction or {})
    info = dataclasses.replace(probe.info, training=training, **fields)
    return dataclasses.replace(probe, info=info)


def card_of(probe, workdir):
    write_model_card(probe, workdir)
    return (workdir / "probe/README.md").read_text("utf-8")


def test_the_card_gives_the_model_prompt_data_and_figures(probe, tmp_path):
    card, info = card_of(probe, tmp_path), probe.info
    for fact in (
        info.model["fingerprint"],
        info.prompt["template"],
        f"| Held out | {info.training['held_out_rows']} | {info.training['held_out_images']} |",
        f"| AUROC | {info.metrics['auroc']:.3f} |",
        f"faithful outputs flagged | {info.metrics['calibration']['false_alarm_rate']:.3f} |",
    ):
        assert fact in card
    assert "model-labelled" not in card


def test_the_card_says_when_a_model_made_the_labels(probe, tmp_path):
    card = card_of(changed(probe, {MODEL_LABELLED: "someone/detector"}), tmp_path)
    assert "model-labelled**, by `someone/detector`" in card


def test_a_users_text_stays_text(probe, tmp_path):
    text = "it's $HOME `` <b>*a*</b> [a](b)\n```\n# 猫: |"
    model = probe.info.model | {"name": text, "commit": "c" * 40}
    prompt = {"template": text, "options": {"system_prompt": text}}
    extraction = {"caption_prompt": text, MODEL_LABELLED: text}
    card = card_of(changed(probe, extraction, [text], model=model, prompt=prompt), tmp_path)
    parsed = huggingface_hub.ModelCard(card)
    assert parsed.data.base_model == text
    html = MarkdownIt().render(parsed.text)
    assert html.count("<h1>") == 1
    assert not any(tag in html for tag in ("<b>", "<em>", "<a "))
    use, template = (t.content for t in MarkdownIt().parse(parsed.text) if t.type == "fence")
    assert {f"--model={text}", f"--prompt={text}"} < set(shlex.split(use))
    assert template == f"{text}\n"


def test_a_users_additions_outlast_the_card_and_the_card_does_not_outlast_its_probe(
    probe, tmp_path
):
    folder = tmp_path / "probe"
    rb.save_probe(folder, probe)
    card = card_of(probe, tmp_path)
    (folder / "README.md").write_text(f"{card}Licence: MIT\n")
    assert card_of(probe, tmp_path) == f"{card}Licence: MIT\n"
    rb.save_probe(folder, rb.load_probe("builtin/answers"))
    assert (folder / "README.md").read_text() == "Licence: MIT\n"
    assert card_of(probe, tmp_path) == f"{card}Licence: MIT\n"

    (folder / "README.md").write_text(card)
    (folder / "probe.json").write_text("{")  # A card does not keep a damaged probe from its repair.
    rb.save_probe(folder, probe)
    assert not (folder / "README.md").exists()
