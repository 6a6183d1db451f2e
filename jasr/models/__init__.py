"""The model, its scorers and its files."""
