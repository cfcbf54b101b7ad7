"""What operators order, and what comes of it."""
