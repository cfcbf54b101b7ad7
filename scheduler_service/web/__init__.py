"""The operator page and the HTML reports, from one set of components, with nothing to fetch."""
