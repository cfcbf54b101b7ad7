"""From messages to readings, forecasts, prices and commands."""
