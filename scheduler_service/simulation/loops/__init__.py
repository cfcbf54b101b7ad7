"""Join the plant to the service, directly or through a broker."""
