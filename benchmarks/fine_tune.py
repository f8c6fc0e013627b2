"""A brief LoRA fine-tune of SmolVLM-256M on people's captions, to have a probe to move."""

from collections.abc import Sequence
from typing import Any

from PIL import Image

from rolebreak_jax import shipped
from rolebreak_jax.text.prompts import CAPTION_PROMPT

RANK, LEARNING_RATE, BATCH = 8, 5e-4, 2
_DECODER_MATRICES = r".*text_model.*\.(q|k|v|o|gate|up|down)_proj"


def fine_tune(examples: Sequence[tuple[Image.Image, str]], folder: str) -> None:
    """Trains for one pass over the photographs and their captions, and saves the adapter."""
    import peft
    import torch
    import transformers

    alias = shipped.ALIASES["smolvlm"]
    source = {"pretrained_model_name_or_path": alias.hub_id, "revision": alias.commit}
    processor = transformers.AutoProcessor.from_pretrained(**source)
    base = transformers.AutoModelForImageTextToText.from_pretrained(**source, dtype=torch.float32)
    torch.manual_seed(0)
    lora = peft.LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules=_DECODER_MATRICES)
    model = peft.get_peft_model(base, lora)
    optimiser = torch.optim.AdamW(
        filter(lambda p: p.requires_grad, model.parameters()), LEARNING_RATE
    )
    parts = [{"type": "image"}, {"type": "text", "text": CAPTION_PROMPT}]
    asked = [{"role": "user", "content": parts}]
    prompt = processor.apply_chat_template(asked, add_generation_prompt=True)

    def loss_on(image: Image.Image, caption: str) -> Any:
        reply = f" {caption}<end_of_utterance>"
        one_tile = {"size": {"longest_edge": 512}, "return_tensors": "pt"}
        inputs = processor(text=prompt + reply, images=[image], **one_tile)
        labels = inputs["input_ids"].clone()
        labels[:, : -len(processor.tokenizer.encode(reply, add_special_tokens=False))] = -100
        return model(**inputs, labels=labels).loss

    for number, example in enumerate(examples, 1):
        (loss_on(*example) / BATCH).backward()
        if number % BATCH == 0:
            optimiser.step()
            optimiser.zero_grad()
    model.save_pretrained(folder)
