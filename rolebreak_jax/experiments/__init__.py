"""The paper's experiments, computed from stored features."""
