"""Iteratively reweighted least squares, with standard errors that treat rows as independent."""

from statsmodels.regression.quantile_regression import QuantReg


def fit(x, y, subject, taus):
    model = QuantReg(y, x)
    return [model.fit(tau).params for tau in taus]
