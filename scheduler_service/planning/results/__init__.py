"""Write a verified schedule up: the plan document, its baseline, tables and text."""
