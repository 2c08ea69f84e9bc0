"""Read a file on this machine into an Arrow table, without Spark."""
