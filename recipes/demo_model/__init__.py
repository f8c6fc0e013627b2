"""Trains the demo model. `train.py` has the stages, in order."""
