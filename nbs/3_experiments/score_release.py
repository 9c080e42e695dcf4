"""Score an earlier release on the suite's draws, and print its rows as CSV.

    python score_release.py CHECKOUT DATA [DRAWS]

Today's package makes the draws. The package in CHECKOUT fits them, in a process of its own.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

from cbate_nb import CBATE


def fit_draws() -> None:
    """Fit each draw that arrives on standard input."""
    warnings.simplefilter("ignore")
    while sys.stdin.buffer.peek(1):
        name, seed, settings, X, treated, outcome, effects = pickle.load(sys.stdin.buffer)
        fit = CBATE(progress=False, **settings).fit(X, treated, outcome)
        truth = (effects[treated] if fit.estimand == "att" else effects).mean()
        average = [fit.estimate_, truth, *fit.conf_int(target="sample")]
        print(name, seed, "average", *(f"{each:.6g}" for each in average), sep=",")
        print(f"{name},{seed},each,{np.sqrt(np.mean((fit.effect() - effects) ** 2)):.6g},0,,")


def send_draws(checkout: str, data: str, most: str = "1000") -> None:
    """Send the first draws of each design to the package in `checkout`."""
    from cbate_nb.experiments.suite import cases

    print("method,replication,quantity,estimate,truth,low,high", flush=True)
    command, environment = [sys.executable, __file__], os.environ | {"PYTHONPATH": checkout}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as release:
        for name, case in cases(Path(data)).items():
            for seed in range(1, min(case.draws, int(most)) + 1):
                study = case.draw(seed=seed)
                columns = (study.X, study.treated, study.outcome, study.effects)
                pickle.dump((name, seed, case.settings, *columns), release.stdin)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        send_draws(*sys.argv[1:])
    else:
        fit_draws()
