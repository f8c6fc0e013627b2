"""One file for each family of models: its encoder, its prompt and its tensors' names."""
