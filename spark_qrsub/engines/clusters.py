"""The step after the solve that makes the errors allow for clusters, on either engine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_qrsub.engines.sampling.subsample import Subsample
from spark_qrsub.errors import InputError
from spark_qrsub.model import Clusters
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.inference.cluster_sums import SUBJECT, Summing, dimensions_of, groupings_of
from spark_qrsub.stats.inference.clustered import Clustered
from spark_qrsub.stats.refine.blocks import Blocks
from spark_qrsub.table.checked_table import Table


def with_clusters(table: Table, estimates: Estimates, rows: Subsample | Blocks) -> Estimates:
    """With errors that allow for any clusters, from the rows that were fitted."""
    subjects, solutions, dither = table.layout.subjects, estimates.solutions, estimates.dither
    if not (groupings := groupings_of(table.clusterings, subjects)):
        return estimates
    if isinstance(rows, Blocks):
        piled = any(solution.tied for solution in solutions)
        sums = rows.cluster_sums(Summing(groupings, solutions, dither, piled))
    else:
        panel = replace(rows.panel, x=estimates.basis.apply(rows.panel.matrix)).drawn_with(
            rows.probability
        )
        summing = Summing([own.in_hand(panel) for own in groupings], solutions, dither, True)
        sums = summing.unpacked(summing.of_block(panel, np.arange(panel.subjects))[0])
    if any(np.count_nonzero(own.weights) < 2 for own in sums):
        raise InputError("The subsample lies in one cluster. Raise size, or use refine=True.")
    nested = SUBJECT not in dimensions_of(table.clusterings, subjects)
    found = list(zip(groupings, sums, strict=True))
    clustered = Clustered.of(
        found, nested, estimates.subjects, solutions, estimates.basis.to_raw, dither
    )
    return replace(estimates, clustered=clustered)


def clusters_of(table: Table, estimates: Estimates) -> Clusters | None:
    if not table.clusterings:
        return None
    crossed = SUBJECT in dimensions_of(table.clusterings, table.layout.subjects)
    effective = max(round(estimates.clustered.effective), 2) if estimates.clustered else None
    return Clusters(tuple(own.count for own in table.clusterings), crossed, effective)
