"""ml_collections configs for the launch scripts."""
