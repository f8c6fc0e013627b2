"""Runs a model on prompts and responses, and returns what its attention did at each token."""
