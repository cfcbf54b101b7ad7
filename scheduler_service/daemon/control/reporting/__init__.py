"""What the controller tells the outside world: advice, alarms, events and status."""
