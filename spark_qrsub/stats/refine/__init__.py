"""From a subsample's estimate to the full-data estimator, by condensing the table.

A row far from the fitted plane keeps its side as β moves to the answer, so it adds a constant to
the score (Portnoy and Koenker's preprocessing). A pass sums such rows and returns the near ones.

    start      the fit to a sample from which it sets out
    request    what a pass is asked for, and `plan`, which decides that
    condensed  what it returns, and the table's equations in those terms
    blocks     a pass in NumPy
    reading    whether a root found on one pass holds for the whole table
    passes     the loop
    in_memory  the same loop, on a panel that is at hand
"""
