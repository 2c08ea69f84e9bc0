"""One adapter for each peer: `fit(x, y, subject, taus)` returns the coefficients for each τ.

Run as `python -m benchmarks.peers NAME TABLE CASE`, which times Parquet to coefficients.
"""

PEERS = {
    "pinball_pfn": "pinball-qr (pfn)",
    "r_quantreg": "R quantreg (pfn)",
    "r_conquer": "R conquer",
    "pyqreg_clustered": "pyqreg2, clustered errors",
}
