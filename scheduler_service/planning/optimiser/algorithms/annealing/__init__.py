"""Simulated annealing on a linear model of the network, corrected by simulation."""
