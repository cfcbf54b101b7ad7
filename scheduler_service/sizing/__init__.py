"""Model, catalogue and limits to the cheapest pipe diameters."""
