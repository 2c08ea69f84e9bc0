"""A Spark table's columns as numbers, levels and ids, in SQL."""
