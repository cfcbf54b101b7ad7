"""The operator page: a module for each tab, and `page.py` to join them."""
