"""An interior point method, with standard errors clustered by subject."""

from pyqreg import QuantReg


def fit(x, y, subject, taus):
    model = QuantReg(y, x)
    return [model.fit(tau, cov_type="cluster", cov_kwds={"groups": subject}).params for tau in taus]
