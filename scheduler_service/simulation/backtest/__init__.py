"""Run the plant with and without advice, and write up the comparison."""
