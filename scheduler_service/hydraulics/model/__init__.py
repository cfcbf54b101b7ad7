"""Read a model: its text, its elements as plain data, and its units."""
