"""Fetches the benchmarks' files and images to where the configs look for them."""
