"""Write nlswork.json: the draw and estimates that every platform must repeat.

Run `python -m tests.reference.pin` only after a deliberate change to the method.
"""

import json
from pathlib import Path

from spark_qrsub import quantreg
from tests.panels import REFERENCE_FIT, real_frame

fit = quantreg(real_frame("nlswork"), **REFERENCE_FIT)
result = {"estimates": fit.tidy().estimate.tolist(), "subjects": fit.subsample.subject.tolist()}
Path(__file__).with_name("nlswork.json").write_text(json.dumps(result) + "\n")
