"""Read the pipe catalogue and the limits."""
