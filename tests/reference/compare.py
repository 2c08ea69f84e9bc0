"""Print our all-subject fits against R's. Run: python -m tests.reference.compare"""

from pathlib import Path

import pandas as pd

from tests.panels import REAL, errors, fit_panel, real_panel

TAUS = [0.25, 0.5, 0.75]


def against_r(name):
    """For each τ, our check loss over R's, and our standard errors over the bootstrap's."""
    reference = pd.read_csv(Path(__file__).with_name("quantreg.csv"))
    panel = real_panel(name)
    fit = fit_panel(panel, tau=TAUS, size=10**6)
    for tau, beta, error in zip(TAUS, fit.coefficients, errors(fit), strict=True):
        r = reference[(reference.panel == name) & (reference.tau == tau)]
        residual = panel.y - panel.x @ beta
        loss = residual @ (tau - (residual < 0))
        yield loss / r.loss.iloc[0], error / r.bootstrap_error.to_numpy()


if __name__ == "__main__":
    for name in REAL:
        for tau, (loss, ratio) in zip(TAUS, against_r(name), strict=True):
            print(f"{name}, τ = {tau}: {loss:.7f}, {ratio.min():.2f} to {ratio.max():.2f}")
