"""The smoothed estimating equations, and their root."""
