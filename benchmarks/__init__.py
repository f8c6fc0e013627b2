"""Speed measurements and runs on real weights."""
