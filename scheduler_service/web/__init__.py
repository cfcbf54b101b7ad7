"""HTML reports: one self-contained file each, with no script and nothing to fetch."""
