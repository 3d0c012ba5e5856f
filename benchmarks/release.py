"""A lone Matérn beside an earlier commit of this package, each in a process of its own, taking turns."""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness import MILLION, duration, ratio

ROOT = Path(__file__).parents[1]
#: Format 1.
COMMIT = "4e8c74d"

_WORKER = """
import sys, torch
from benchmarks.harness import Model, matern, median_times, series
torch.set_default_dtype(torch.float64)
jobs = {}
for line in sys.stdin:
    what, nu, size = line.split()
    if line not in jobs:
        x, y = series(int(size), "cpu")
        order = torch.randperm(len(x)) if what == "shuffled" else slice(None)
        model, new = Model(x[order], y[order], matern(float(nu))), torch.rand(len(x)).sort().values
        jobs = {line: (lambda: model.predict(new)) if what == "prediction" else model.step}
    print(median_times(jobs[line], rounds=1, repeats=3 if int(size) > 1e4 else 30)[0], flush=True)
"""

CASES = [
    *(("step", 2.5, size) for size in (20, 500, 10**4)),
    *(("step", nu, MILLION) for nu in (0.5, 1.5, 2.5)),
    ("shuffled", 2.5, MILLION),
    ("prediction", 2.5, 500),
    ("prediction", 2.5, 10**5),
]


def _ask(worker, case):
    print(*case, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def release(device):
    yield "case", "ν", "n", "now", COMMIT, "now takes"
    with ExitStack() as stack:
        earlier = stack.enter_context(tempfile.TemporaryDirectory())
        subprocess.run(
            ["tar", "-x", "-C", earlier],
            input=subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT),
            check=True,
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", _WORKER], cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, **pipes
                )
            )
            for tree in (ROOT, earlier)
        ]
        for what, nu, size in CASES:
            rounds = [[_ask(worker, (what, nu, size)) for worker in workers] for _ in range(25)]
            now, before = map(statistics.median, zip(*rounds))
            share = statistics.median(ours / theirs for ours, theirs in rounds)
            yield what, f"{int(2 * nu)}/2", f"{size:,}", duration(now), duration(before), ratio(share)
