"""The passes that condense the whole table for `stats.refine`.

`sql_pass` is one GROUP BY, and serves where rows can be summed one at a time; `group_terms` reads
its result. `block_pass` hands whole subjects to NumPy, and serves everything else. `passes` chooses
between them.
"""
