"""Every setting of the commands. Each is a config field, and a flag that overrides the field."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION

# Name: (type, default, help).
SETTINGS: dict[str, tuple[type, object, str]] = {
    "workdir": (str, None, "The folder, local or gs://, for features, probe and results."),
    # The model.
    "model": (str, None, "A checkpoint's folder or hub id, or smolvlm, smolvlm-500m or builtin."),
    "revision": (str, None, "For a hub id: a branch, tag or commit. By default, the main branch."),
    "base_model": (str, None, "For a LoRA adapter: its base, if not the one that it names."),
    "dtype": (str, "float32", "float32, bfloat16 or float16. smolvlm's default is the fastest."),
    "system_prompt": (str, None, "Replaces the family's system text; empty removes it."),
    "preprocessing": (str, None, "For LLaVA: crop (the default) or pad."),
    "max_pixels": (int, None, "Bounds the area at which an image is read, if the family's varies."),
    "passage_intro": (str, None, "For text models: the words before the passage."),
    "model_parallelism": (int, 1, "Divide each copy of the decoder among this many devices."),
    # The benchmark.
    "benchmark": (str, None, "pope, amber, mhaldetect, coco, vqa, pairs, unlabelled or custom."),
    "annotations": (tuple, (), "The benchmark's files, or a dataset, separated by commas."),
    "columns": (tuple, (), "Which field is which, as in response=caption,image=path."),
    "images": (str, None, "The folder of images."),
    "contexts": (str, None, "For text models: a JSON file from image name to passage."),
    "synonyms": (str, None, "A synonym list in CHAIR's format, instead of the built-in one."),
    "limit": (int, None, "Use only this many images."),
    "num_images": (int, 2000, "For coco, or pope from an instances file: how many images."),
    "sample_seed": (int, 42, "The seed of that sample of images."),
    "caption_prompt": (str, "Describe this image.", "What the model is asked, for a caption."),
    "answer_instruction": (str, ANSWER_INSTRUCTION, "Follows each yes/no question; may be empty."),
    # Extraction.
    "judge": (str, None, "For unlabelled: a stronger model to ask, instead of the model itself."),
    "layers": (int, None, "Measure only this many of the decoder's first layers. By default, all."),
    "scored_token": (str, "last", "Which token represents a unit: last, first or mean."),
    "max_new_tokens": (int, 512, "The longest response to generate."),
    "temperature": (float, 0.0, "Above 0, responses are sampled. At 0, decoding is greedy."),
    "top_p": (float, 1.0, "Sample only among the likeliest tokens that have this much in all."),
    "seed": (int, 0, "The seed for sampling tokens."),
    "channels": (tuple, (), "To store too: head_outputs, image_attention, or your FILE.py:NAME."),
    "batch_size": (int, None, "Sequences on each device at once. By default, what fits."),
    # The probe and its evaluation.
    "eps": (float, 1e-6, "Added to every share before the logarithms."),
    "C": (float, 1.0, "The inverse strength of the probe's L2 penalty."),
    "seeds": (tuple, (42, 43, 44), "The splits' seeds. The saved probe uses the first."),
    "plus": (bool, False, "Save role_break_plus as the probe, instead of the paper's."),
    "tune": (bool, False, "Choose C and --plus by cross-validation, and fit on every image."),
    "mix": (tuple, (), "Other workdirs of the same model, whose words the probe learns from too."),
    "false_alarm_rate": (float, 0.05, "The share of faithful units that the probe may flag."),
    "plausibility": (float, 0.5, "Roll back only if the next choice is this likely, as a ratio."),
    "methods": (tuple, (), "Names, or your FILE.py:NAME. By default, all of ours that apply."),
    "original_recipes": (bool, False, "Train DHCP and VIB-Probe with their original settings."),
    "only": (tuple, (), "Analyses or groups, such as finding2,ladder. By default, all."),
    "labels": (tuple, (), "Files of corrected labels, to use instead of the stored ones."),
    "allow_partial": (bool, False, "Use a feature store that is not finished."),
}


def get_config() -> ConfigDict:
    fields = {
        name: placeholder(kind) if default is None else default
        for name, (kind, default, _) in SETTINGS.items()
    }
    return ConfigDict(fields).lock()
