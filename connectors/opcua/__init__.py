"""OPC UA. Only `terms` may be imported without asyncua, which is optional."""
