"""Everything that needs torch: the reference for parity, `verify`, `convert` and `label`."""
