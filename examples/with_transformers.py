"""Scores a caption that transformers writes, with a probe that `rolebreak train` saved.

    python examples/with_transformers.py MODEL PROBE IMAGE

MODEL is a LLaVA checkpoint, and PROBE one trained on its captions with the default settings.
"""

import json
import sys

import numpy as np
import torch
from PIL import Image
from transformers import AutoProcessor, LlavaForConditionalGeneration

import rolebreak_jax as rb

model_folder, probe_folder, image_file = sys.argv[1:]
probe = rb.load_probe(probe_folder)
processor = AutoProcessor.from_pretrained(model_folder)
# Only eager attention returns its weights.
model = LlavaForConditionalGeneration.from_pretrained(model_folder, attn_implementation="eager")

# The prompt must have the format that the probe was trained with.
system, tokenizer = probe.info.prompt["options"]["system_prompt"], processor.tokenizer
prompt = f"{system} USER: <image>\nDescribe this image. ASSISTANT:"
inputs = processor(images=Image.open(image_file).convert("RGB"), text=prompt, return_tensors="pt")
start = inputs.input_ids.shape[1]
sequence = model.generate(**inputs, do_sample=False, max_new_tokens=512)
with torch.no_grad():
    outputs = model(sequence, pixel_values=inputs.pixel_values, output_attentions=True)

# Sources: 0 before the image, 1 the image, 2 the rest of the prompt, 3 the response.
ids = sequence[0].numpy()
is_image = ids == model.config.image_token_id
sources = np.where(is_image, 1, 2 * (is_image.cumsum() > 0))
sources[start:] = 3

# A token is scored by the attention row at its own position.
rows = torch.stack([layer[0, :, start:] for layer in outputs.attentions]).permute(2, 0, 1, 3)
allocations = rb.pool_attention(rows.float().numpy(), sources)  # [tokens, layers, heads, 4]
probabilities = rb.predict(probe, allocations, calibrated=True)

# The text after each token shows where a mention ends, and its last token represents it.
texts = [
    tokenizer.decode(ids[start : end + 1], skip_special_tokens=True).lstrip()
    for end in range(start, len(ids))
]
spans = []
for mention in rb.find_mentions(texts[-1]):
    last = next(index for index, text in enumerate(texts) if len(text) >= mention.end)
    word, probability = texts[-1][mention.start : mention.end], float(probabilities[last])
    spans.append(
        {"text": word, "probability": probability, "flagged": probability > probe.threshold}
    )
print(json.dumps({"text": texts[-1], "spans": spans}, indent=2))
