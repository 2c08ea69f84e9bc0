"""A result from one of the shared frames."""

import warnings

from spark_qrsub import FitWarning, quantreg


def fit_frame(frame, formula, **options):
    """The subject is `id` and the time `t`. Every subject is used unless `size` says otherwise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return quantreg(frame, formula, "id", time="t", **{"size": 10**6} | options)
