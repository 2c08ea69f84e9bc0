import pandas as pd
import pytest

from spark_qrsub.study.experiments import EXPERIMENTS


@pytest.mark.simulation
def test_a_scale_effect_is_found_and_a_shift_is_not():
    study = EXPERIMENTS["comparing"]
    table = study.tabulate(pd.DataFrame([r for k in range(6) for r in study.replicate([0, k])]))
    shift, scale = table[table.scale_effect == 0], table[table.scale_effect == 0.4]
    assert len(shift) == 4 and table.failures.sum() == 0
    assert shift.rejects_equal_slope.mean() < 0.2 and shift.band_coverage.mean() > 0.8
    assert list(scale.rejects_unequal_slope) == list(scale.rejects_all) == [1]
