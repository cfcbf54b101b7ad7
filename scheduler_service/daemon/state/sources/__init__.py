"""What each source gives, and how much of its licence is left."""
