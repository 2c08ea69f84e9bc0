import numpy as np
import pandas as pd
import pytest

from spark_qrsub.study import inflation


@pytest.mark.simulation
def test_the_correction_holds_the_size_of_tests_of_some_terms_among_many():
    cell = {"design": "factor", "terms": 50, "rows": 4000, "quantiles": 2}
    records = [
        cell | record
        for seed in range(20)
        for record in inflation.true_tests(
            "factor", 50, 4000, (0.25, 0.75), np.random.default_rng(seed)
        )
    ]
    pooled = inflation.tabulate(pd.DataFrame(records)).iloc[-1]
    assert pooled.tests == 360 and pooled.withheld == 0
    # Three Monte Carlo errors either side of 5%.
    assert 0.015 < pooled.rejected < 0.085 < pooled.uncorrected
