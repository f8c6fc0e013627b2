"""Trains the photograph model and its two probes, from any COCO-format files."""
