import json
import sys
import time
from importlib import import_module

import numpy as np
import pyarrow.parquet as pq

from benchmarks import real
from benchmarks.peers import rscript
from benchmarks.tables import NINE, TAUS, TRUTH

name, path, case = sys.argv[1:]
taus = {"refined": TAUS, "refined_nine": NINE}.get(case, real.TAUS)
response, terms, subject = "y", [f"x{k}" for k in range(1, 11)], "id"
if case in real.CASES:
    settings = real.CASES[case][1]
    response, *terms = settings["formula"].replace("~", "+").replace(" ", "").split("+")
    subject = settings["subject"]


def columns(values):
    """A number as it is, and a factor as the indicators of all its levels but the first."""
    if values.dtype.name != "category":
        return [values.to_numpy(dtype=float)]
    return [(values == level).to_numpy() for level in sorted(values.cat.categories)[1:]]


fit = import_module(f"benchmarks.peers.{name}").fit
print(json.dumps({"starting": name}), flush=True)
started = time.perf_counter()
table = pq.read_table(path, columns=[response, subject, *terms])
table = table.to_pandas(strings_to_categorical=True)
x = np.column_stack([np.ones(len(table)), *(c for term in terms for c in columns(table[term]))])
y, subjects = table[response].to_numpy(), table[subject].factorize()[0]
del table
reading = time.perf_counter() - started
coefficients = np.array(fit(x, y, subjects, taus))
found = {"seconds": time.perf_counter() - started - sum(rscript.handovers), "reading": reading}
if case in real.CASES:
    found["fit"] = [coefficients.ravel().tolist()]
else:
    found["error"] = float(np.sqrt(np.mean((coefficients[:, 1:] - TRUTH) ** 2)))
print(json.dumps({"case": case, "peer": name} | found))
