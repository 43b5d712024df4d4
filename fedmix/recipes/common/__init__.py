"""The stages and questions that more than one recipe uses."""
