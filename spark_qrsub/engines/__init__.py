"""The two ways to compute on a table: in memory, and on Spark."""
