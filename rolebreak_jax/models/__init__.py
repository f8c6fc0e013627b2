"""Flax NNX ports of the supported models, and their loading."""

import logging

# Without torch, transformers warns that its models are unavailable. The warning would mislead our
# users, because our models do not need torch.
logging.getLogger("transformers").addFilter(
    lambda record: not record.getMessage().startswith("PyTorch was not found")
)
