"""The commands' file handling and printing. The public API does the work."""
