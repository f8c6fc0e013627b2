"""Trains the built-in model. `train.py` has the stages, in order."""
