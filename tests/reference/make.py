"""Remake R's numbers. Run from the project's root: python -m tests.reference.make [FILE ...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from tests.panels import REAL
from tests.reference.cases import CASES, REPEATED, Case

HERE = Path(__file__).parent
QUARTILES = {
    name: Case(package, name, subject, f"{response} ~ {' + '.join(terms)}", (0.25, 0.5, 0.75))
    for name, (package, subject, response, terms) in REAL.items()
}
FILES = {
    "quantreg.csv": (QUARTILES, 400),
    "coefficients.csv": (CASES, 200),
    "repeated.csv": (REPEATED, 200),
}

for output in sys.argv[1:] or FILES:
    cases, resamples = FILES[output]
    with tempfile.TemporaryDirectory() as scratch:
        panels = []
        for name, case in cases.items():
            pd.concat(case.design(), axis=1).to_csv(Path(scratch, f"{name}.csv"), index=False)
            panels.append(f"{Path(scratch, name)}.csv:{','.join(map(str, case.taus))}")
        script = [HERE / "quantreg.R", HERE / output, str(resamples), *panels]
        subprocess.run(["Rscript", *script], check=True)
