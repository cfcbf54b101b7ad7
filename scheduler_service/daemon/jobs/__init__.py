"""Work for another process. A job gets a request and returns a result."""
