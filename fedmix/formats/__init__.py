"""The model file and the checkpoint: their schemas, and migrations from older versions."""
