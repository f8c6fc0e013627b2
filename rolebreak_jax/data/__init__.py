"""Benchmark readers and CHAIR labelling."""
