"""The only code that touches EPANET. Everything it takes and returns is in SI units."""
