"""What a model is: its structure, and its numbers for one set of parameters."""
