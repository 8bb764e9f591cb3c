"""Worker and firm effects by pytwoway, which needs NumPy 1 and so runs in an environment of its own.

The environment variable PYTWOWAY_PYTHON names that environment's interpreter, which runs this file as a script.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

PYTHON = os.environ.get("PYTWOWAY_PYTHON")
_MOMENTS = ("var(alpha)", "var(psi)", "cov(psi, alpha)")
_ESTIMATORS = {"plug_in": "fe", "homoskedastic": "ho", "leave_out": "he"}


def pytwoway(panel, runs, by_match=False, connectedness="leave_out_worker"):
    """Clean a panel and fit it once for each dict of `fe_params`. Return each fit's moments and times, and the rows."""
    with tempfile.TemporaryDirectory() as folder:
        names = {"i": "worker", "j": "area", "t": "year", "y": "log_wage"}
        np.savez(Path(folder, "panel.npz"), **{theirs: panel[ours].to_numpy() for theirs, ours in names.items()})
        job = json.dumps({"runs": runs, "by_match": by_match, "connectedness": connectedness})
        done = subprocess.run([str(PYTHON), __file__, folder, job], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr[-3000:])
        return json.loads(Path(folder, "found.json").read_text())


def _clock():
    return np.array([time.process_time(), time.perf_counter()])


def _main(folder, runs, by_match, connectedness):
    import bipartitepandas as bpd
    import pytwoway as tw

    def prepare(frame):
        rules = {"connectedness": connectedness, "drop_single_stayers": True, "verbose": False}
        cleaned = bpd.BipartiteDataFrame(frame).clean(bpd.clean_params(rules))
        return len(cleaned), cleaned.collapse(level="match", is_sorted=True, copy=False) if by_match else cleaned

    def fit(data, options, seed):
        asked = {"Q_var": [tw.Q.VarPsi(), tw.Q.VarAlpha()], "progress_bars": False, "verbose": False}
        estimator = tw.FEEstimator(data, tw.fe_params(asked | options))
        estimator.fit(np.random.default_rng(seed))
        moments = {
            name: [float(estimator.res[f"{moment}_{suffix}"]) for moment in _MOMENTS]
            for name, suffix in _ESTIMATORS.items()
            if f"var(psi)_{suffix}" in estimator.res
        }
        # This is the error of its random trace alone, without that of its leverages.
        spread = estimator.res.get("tr_var(psi)_he_sd", 0.0)
        return moments | {"error": float(spread / np.sqrt(max(estimator.params["ndraw_trace_he"] - 1, 1)))}

    # A small fit first, so that compiling is not timed.
    rows = np.arange(300)
    small = prepare(pd.DataFrame({"i": rows // 3, "j": rows % 7, "t": rows % 3, "y": np.sin(rows)}))[1]
    for preconditioner in {options.get("preconditioner", "ichol") for options in runs}:
        fit(small, {"preconditioner": preconditioner}, 0)
    frame = pd.DataFrame(dict(np.load(Path(folder, "panel.npz"))))
    start = _clock()
    count, data = prepare(frame)
    found = {"rows": count, "cleaning": list(_clock() - start), "runs": []}
    for seed, options in enumerate(runs):
        start = _clock()
        found["runs"].append(fit(data, options, seed) | {"seconds": list(_clock() - start)})
    Path(folder, "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    _main(sys.argv[1], **json.loads(sys.argv[2]))
