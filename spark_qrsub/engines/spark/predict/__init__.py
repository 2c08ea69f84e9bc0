"""A fitted model applied to a table, in Spark SQL alone."""
