"""Warnings on errors that rest on few clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spark_qrsub.diagnostics.wording import listed
from spark_qrsub.stats.estimate import Estimates

_FEW_CLUSTERS = 10  # effective ones; below this even the corrected tests reject too often
_FEW_DECIDING = 5


def about_clusters(estimates: Estimates, names: Sequence[str]) -> Iterator[str]:
    if (clustered := estimates.clustered) is None:
        return
    if round(clustered.effective) < _FEW_CLUSTERS:
        yield (
            f"The clusters are so few or so unequal that they count for about "
            f"{clustered.effective:.0f} of equal size, and their standard errors need about "
            f"{_FEW_CLUSTERS} or more. Read the intervals as rough."
        )
    few = np.flatnonzero(clustered.deciding < min(_FEW_DECIDING, clustered.effective / 2)).tolist()
    if few:
        yield (
            f"A few clusters decide the coefficient of {listed([names[k] for k in few])}, so its "
            "standard error may be far too small. That is always so for a cluster's own indicator: "
            "use such a term only as a control."
        )
