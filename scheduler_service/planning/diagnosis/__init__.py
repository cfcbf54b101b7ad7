"""Say why no valid plan was found, and what would cure it."""
