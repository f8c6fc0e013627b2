"""Drawn scenes and the small model trained on them."""
