"""Remake quantreg.csv with R. Run from the project's root: python -m tests.reference.make"""

import subprocess
import tempfile
from pathlib import Path

from tests.panels import REAL, real_frame

here = Path(__file__).parent
with tempfile.TemporaryDirectory() as scratch:
    files = [Path(scratch, f"{name}.csv") for name in REAL]
    for file, (_, subject, response, covariates) in zip(files, REAL.values(), strict=True):
        real_frame(file.stem)[[subject, response, *covariates]].to_csv(file, index=False)
    subprocess.run(["Rscript", here / "quantreg.R", here / "quantreg.csv", *files], check=True)
