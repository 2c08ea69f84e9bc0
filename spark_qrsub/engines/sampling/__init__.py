"""The pilot and the draw, on either engine."""
