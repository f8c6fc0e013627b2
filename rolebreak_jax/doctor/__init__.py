"""`rolebreak doctor`: checks of a new machine or pod, and the small checkpoints that they run."""
