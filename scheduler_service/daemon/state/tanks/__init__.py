"""What each tank holds, and whether its gauge can be believed."""
