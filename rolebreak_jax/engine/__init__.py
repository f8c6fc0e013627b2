"""Runs a model on conversations, and returns what its attention did at each token.

`teacher_forcing.py` reads responses that are given, and `decoding.py` generates them. Both take
`Turn`s and return `Trace`s. `tracing.py` wraps them for a single image and prompt.
"""
