"""From a site and its present state to a verified plan."""
