"""What a model keeps of its subjects, so that it can test without them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from spark_qrsub import limits
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.inference.joint import Joint, groups_within
from spark_qrsub.stats.inference.support import Support


def kept_for_tests(
    estimates: Estimates, formula_terms: Iterable[tuple[int, ...]]
) -> tuple[Joint, Support]:
    """`formula_terms` has the raw terms that belong together, such as a factor's levels."""
    together = list(formula_terms)
    groups = groups_within(limits.JOINT_COEFFICIENTS, len(estimates.solutions), together)
    joint = Joint.of(groups, estimates.joint(groups)) if groups else Joint()
    support = Support.of(estimates.subjects, estimates.basis.to_raw, together)
    if estimates.clustered is not None:
        count = estimates.clustered.effective
        subjects, overlap = (
            np.minimum(support.subjects, count),
            np.maximum(support.overlap, 1 / count),
        )
        support = Support(support.rows, subjects, overlap)
    return joint, support
