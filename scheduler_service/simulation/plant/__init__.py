"""The simulated network: how it differs from its model, its PLCs and its sensors."""
