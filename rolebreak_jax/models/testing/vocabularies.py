"""Trains a small tokenizer of each family's kind, with the control tokens that its prompt needs."""

import io
import json
from pathlib import Path
from typing import Any

import sentencepiece
import tokenizers
import transformers

CORPUS = [
    "Is there a dog in the image? Yes No Is there an apple in the image? Yes, there is. No.",
    "Describe this image. A man rides a red bus past a cat, two chairs and a dining table.",
    "Answer the question using a single word or phrase. USER: ASSISTANT: ###Human ###Assistant",
    "Yes",
    "No",
] * 8
LLAVA_TEMPLATE = (
    "{% for m in messages %}{{ 'USER: ' if m.role == 'user' }}{% for c in m.content %}"
    "{{ '<image>\n' if c.type == 'image' else c.text + ' ' }}{% endfor %}{% endfor %}ASSISTANT:"
)
CHAT_TEMPLATE = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\n' }}"
    "{% if m.content is string %}{{ m.content }}{% else %}{% for c in m.content %}"
    "{{ '<|vision_start|><|image_pad|><|vision_end|>' if c.type == 'image' else c.text }}"
    "{% endfor %}{% endif %}{{ '<|im_end|>\n' }}{% endfor %}{{ '<|im_start|>assistant\n' }}"
)
QWEN_IMAGE = "<|vision_start|><|image_pad|><|vision_end|>"
QWEN_CONTROLS = ["endoftext", "im_start", "im_end", "vision_start", "vision_end", "image_pad"]
_SMOLVLM_TOKENS = {
    "image_token": "<image>",
    "fake_image_token": "<fake_token_around_image>",
    "global_image_token": "<global-img>",
    "end_of_utterance_token": "<end_of_utterance>",
}
# What the chat template writes for an image, and the control tokens that the processor asks for.
IMAGE_TOKENS = {
    "internvl": (
        "<IMG_CONTEXT>\n",
        {
            "context_image_token": "<IMG_CONTEXT>",
            "start_image_token": "<img>",
            "end_image_token": "</img>",
            "video_token": "<video>",
        },
    ),
    "gemma3": (
        "<start_of_image>",
        {
            "image_token": "<image_soft_token>",
            "boi_token": "<start_of_image>",
            "eoi_token": "<end_of_image>",
        },
    ),
    "idefics3": ("<image>", _SMOLVLM_TOKENS),
    "smolvlm": ("<image>", _SMOLVLM_TOKENS),
}
PROCESSOR_SETTINGS = {
    "internvl": {"image_seq_length": 9},
    "gemma3": {"image_seq_length": 9},
    "idefics3": {"image_seq_len": 9},
    "smolvlm": {"image_seq_len": 4},
}


def write_sentencepiece(folder: Path) -> None:
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=model,
        model_type="bpe",
        vocab_size=440,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
    )
    (folder / "tokenizer.model").write_bytes(model.getvalue())


def _llama_tokenizer(folder: Path, family: str) -> Any:
    write_sentencepiece(folder)
    bos = "</s>" if family == "instructblip" else "<s>"
    tokenizer = transformers.LlamaTokenizer.from_pretrained(
        folder, bos_token=bos, add_bos_token=True
    )
    if family != "minigpt4":
        tokenizer.add_tokens(["<image>"], special_tokens=True)
    tokenizer.chat_template = LLAVA_TEMPLATE if "llava" in family else None
    return tokenizer


def _byte_tokenizer(family: str) -> Any:
    image, named = IMAGE_TOKENS.get(family, (QWEN_IMAGE, {}))
    backend = tokenizers.ByteLevelBPETokenizer()
    controls = [f"<|{name}|>" for name in QWEN_CONTROLS]
    backend.train_from_iterator(CORPUS, 400, special_tokens=controls, show_progress=False)
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer.from_str(backend.to_str()),
        eos_token="<|im_end|>",
        chat_template=CHAT_TEMPLATE.replace(QWEN_IMAGE, image),
        extra_special_tokens=named,
    )


def _gpt2_tokenizer() -> Any:
    """GPT-2 is a base model, so it has no chat template."""
    backend = tokenizers.ByteLevelBPETokenizer()
    backend.train_from_iterator(CORPUS, 400, special_tokens=["<|endoftext|>"], show_progress=False)
    own = tokenizers.Tokenizer.from_str(backend.to_str())
    return transformers.GPT2Tokenizer(tokenizer_object=own)


def write_tokenizer(folder: Path, family: str) -> None:
    """Writes a family's tokenizer, with its chat template and its processor's settings."""
    if family == "gpt2":
        _gpt2_tokenizer().save_pretrained(folder)
        return
    is_llama = family.startswith(("llava", "instructblip", "minigpt4"))
    tokenizer = _llama_tokenizer(folder, family) if is_llama else _byte_tokenizer(family)
    tokenizer.save_pretrained(folder)
    if settings := PROCESSOR_SETTINGS.get(family):
        (folder / "processor_config.json").write_text(json.dumps(settings))
    if family == "instructblip":
        letters = "abcdefghijklmnopqrstuvwxyz"
        words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "is", "there", "the", "image", "?"]
        (folder / "qformer_tokenizer").mkdir()
        pieces = [*words, *letters, *(f"##{letter}" for letter in letters)]
        (folder / "qformer_tokenizer" / "vocab.txt").write_text("\n".join(pieces))
