"""Flax NNX ports of the supported models, and their loading."""

import logging

# Imported without torch, transformers says that models are unavailable. Ours do not need it.
logging.getLogger("transformers").addFilter(
    lambda record: not record.getMessage().startswith("PyTorch was not found")
)
