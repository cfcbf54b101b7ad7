"""Share a search among worker processes, and stop it on time."""
