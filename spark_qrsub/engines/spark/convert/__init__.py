"""Any table to a Spark DataFrame."""
