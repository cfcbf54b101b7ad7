"""From a model and measurements to roughness and demand, with how far to trust them."""
