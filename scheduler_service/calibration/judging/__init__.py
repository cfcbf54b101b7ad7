"""How far a fit can be trusted, and what it says about the pumps."""
