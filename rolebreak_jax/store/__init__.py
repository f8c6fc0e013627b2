"""The feature store, which holds what `extract` measured. `format.py` defines its contents."""
