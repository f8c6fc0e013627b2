"""The families that came after the paper."""

# A checkpoint's name in the tests -> its `model_type`, and the folder of its real small files.
OTHER_FAMILIES = {
    "qwen2_5_vl": ("qwen2_5_vl", "qwen2.5-vl-7b-instruct"),
    "llava_next": ("llava_next", "llava-v1.6-vicuna-7b-hf"),
    "llava_next_mistral": ("llava_next", "llava-v1.6-mistral-7b-hf"),
    "internvl": ("internvl", "internvl3-8b-hf"),
    "gemma3": ("gemma3", "gemma-3-4b-it"),
    "idefics3": ("idefics3", "smolvlm-256m-instruct"),
    "smolvlm": ("smolvlm", "smolvlm-256m-instruct"),
}
