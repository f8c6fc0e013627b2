"""Flax NNX ports of the supported models, and their loading."""
