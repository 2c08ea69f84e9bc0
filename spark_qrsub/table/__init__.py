"""What a table means: its columns' kinds, levels, times and usable rows. It needs no Spark."""
