"""The site file: its keys, and their meaning once checked against the model."""
