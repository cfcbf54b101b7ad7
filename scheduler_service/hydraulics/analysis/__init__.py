"""What follows from a network's layout and pipes, without a simulation."""
