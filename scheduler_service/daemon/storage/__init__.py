"""The state file: its format, its migrations, and queries on it."""
