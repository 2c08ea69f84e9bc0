"""The draw within one bucket of subjects.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from spark_qrsub.stats.sampling.probabilities import Allocation, Scorer
from spark_qrsub.stats.sampling.rare_cells import Floors
from spark_qrsub.table.decoder import Decoder
from spark_qrsub.table.names import ADDED, BUCKET, PROBABILITY, UNIFORM, WITNESS


def draw_bucket(
    decoder: Decoder,
    scorer: Scorer,
    allocation: Allocation,
    floors: Floors,
    whole_below: float,
    frame: pd.DataFrame,
) -> pd.DataFrame:
    """The UDF: z_i, π_i and the Bernoulli draw for a bucket of subjects.

    One that may lack some of its rows is handed back, drawn or not.
    """
    panel, order = decoder.panel(frame)
    probability = panel.spread(allocation.probabilities(scorer.scores(panel)))
    uniform = frame[UNIFORM].to_numpy()[order]
    added = uniform >= probability
    if floors.crossings:
        rows = frame.iloc[order]
        least = floors.rows(decoder.numbers(rows), decoder.codes(rows))
        least = panel.spread(np.maximum.reduceat(least, panel.starts[:-1]))
        probability = np.maximum(probability, least)
    keep = (uniform < probability) | (uniform >= whole_below) | frame[WITNESS].to_numpy()[order]
    found = {PROBABILITY: probability[keep], ADDED: added[keep]}
    return frame.iloc[order[keep]].drop(columns=BUCKET).assign(**found)
