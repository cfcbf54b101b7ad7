"""A second opinion on a run, from the solver in wntr, which shares no code with EPANET."""
