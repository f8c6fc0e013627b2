"""Reads a checkpoint's files, from a folder or the hub: its weights and its tokenizer."""
