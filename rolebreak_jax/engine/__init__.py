"""Runs a model on prompts and responses, and returns what its attention did at each token.

`forcing.force` reads responses that are given, and `decoding.decode` generates them. Both take
`Turn`s and return `Trace`s. `tracing.py` wraps them for a single image and prompt.
"""
