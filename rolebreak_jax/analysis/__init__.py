"""The paper's findings, ablations and controls, computed from a feature store."""
