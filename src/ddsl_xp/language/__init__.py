"""Text to trees: files, YAML with positions, and the grammar of equations."""
