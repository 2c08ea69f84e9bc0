"""The local engine: a table in memory, in NumPy, a chunk of rows at a time and on all cores."""
