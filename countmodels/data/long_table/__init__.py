"""Long tables of very many unrelated series, read and evaluated in chunks."""
