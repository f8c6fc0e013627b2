"""From examples to allocations, and the feature store that holds them."""
