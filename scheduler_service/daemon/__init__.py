"""The long-running service. `controller` decides; `service` wires it to the outside world."""
