"""Steps 1 and 2 of Algorithm 1: the `pilot`, then the `candidates`, then the `subsample`."""
