"""The EPANET library and its C interface."""
