"""Any table to checked double columns, with its counts.

A table goes through `spark_frame`, `typed_columns` and `model_columns`, which read no row. Then
`checked_table` runs the scans that validate and count it.
"""
