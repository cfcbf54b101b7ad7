"""Plan when not every limit can hold: give up the least important first, zone by zone."""
