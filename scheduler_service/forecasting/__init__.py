"""Past demand, and perhaps weather and holidays, to future demand."""
