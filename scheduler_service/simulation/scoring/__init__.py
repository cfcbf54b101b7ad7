"""What a run of the plant cost, what it broke, and whether the service is to blame."""
