"""What is done to characters alone, without a model: normalising text, and finding its parts."""
