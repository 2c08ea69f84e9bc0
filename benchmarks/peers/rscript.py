"""Calling R. Debian's R cannot read Parquet, so the arrays go by file, and that is not timed."""

import os
import subprocess
import tempfile
import time

import numpy as np

RSCRIPT = os.environ.get("RSCRIPT", "Rscript")
handovers = []  # seconds spent on anything but R's fits

_PROGRAM = """
suppressMessages(library({library}))
file <- file("{path}", "rb")
y <- readBin(file, "double", {rows})
x <- readBin(file, "double", {rows} * {terms}); dim(x) <- c({rows}, {terms})
{setup}
taus <- c({taus})
seconds <- system.time(beta <- {call})[["elapsed"]]
cat(seconds, format(beta, digits = 17))
"""


def each(call):
    """For a `call` that fits one `tau`."""
    return f"sapply(taus, function(tau) {call})"


def fit_in_r(library, call, x, y, taus, setup="", timeout=None):
    """`call` gives the coefficients for all `taus`, a column each."""
    started = time.perf_counter()
    with tempfile.NamedTemporaryFile() as file:
        for column in (y, *x.T):
            file.write(column.tobytes())
        file.flush()
        rows, terms = x.shape
        program = _PROGRAM.format(
            library=library, path=file.name, rows=rows, terms=terms, setup=setup, call=call,
            taus=", ".join(map(str, taus)),
        )  # fmt: skip
        output = subprocess.check_output([RSCRIPT, "-"], input=program, text=True, timeout=timeout)
    seconds, *values = map(float, output.split())
    handovers.append(time.perf_counter() - started - seconds)
    return np.reshape(values, (len(taus), -1))
