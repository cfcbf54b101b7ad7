"""The parameters, and the search for their values."""
