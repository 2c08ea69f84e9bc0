"""pinball-qr's port of quantreg's preprocessing. No standard errors."""

from pinball.linear.solvers.pfn import PreprocessingSolver


def fit(x, y, subject, taus):
    return [PreprocessingSolver().solve(x, y, tau).coefficients for tau in taus]
