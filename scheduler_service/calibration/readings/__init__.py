"""What was measured, lined up, and the boundary that it sets."""
