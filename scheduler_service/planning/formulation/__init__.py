"""Turn a site and its present conditions into one scheduling problem."""
