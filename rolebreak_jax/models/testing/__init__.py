"""Small random checkpoints of every family, which `doctor` and the tests share."""
