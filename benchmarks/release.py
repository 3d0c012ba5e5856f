"""This tree beside an earlier commit, each in a process of its own, taking turns."""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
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


@contextmanager
def _both_trees():
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        yield [{"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}, "text": True} for tree in (ROOT, earlier)]


def release(device):
    yield "case", "ν", "n", "now", COMMIT, "now takes"
    with _both_trees() as trees, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", _WORKER], **pipes, **tree)) for tree in trees
        ]
        for what, nu, size in CASES:
            rounds = [[_ask(worker, (what, nu, size)) for worker in workers] for _ in range(25)]
            now, before = map(statistics.median, zip(*rounds))
            share = statistics.median(ours / theirs for ours, theirs in rounds)
            yield what, f"{int(2 * nu)}/2", f"{size:,}", duration(now), duration(before), ratio(share)


_VARIANCES = """
import torch
from benchmarks.harness import Model, timed
from benchmarks.noisy import _data, _kernel
from kp_gpytorch import settings
torch.set_default_dtype(torch.float64)
torch.set_grad_enabled(False)
x, y, new = _data("additive", 10**5, "cpu", False)
model = Model(x, y, _kernel("additive", 0, "ours")).eval()
model(new[:16]).variance
posterior = model(new[:100])
seconds, variances = timed(lambda: posterior.variance)
with settings.cg_tolerance(1e-11):
    print(seconds, float((model(new[:8]).variance - variances[:8]).abs().max()))
"""


def cg_variances(device):
    yield "additive, d = 10, n = 1e5", "100 variances", "error", "speed-up", "target"
    with _both_trees() as trees:
        now, before = (
            [*map(float, subprocess.check_output([sys.executable, "-c", _VARIANCES], **tree).split())] for tree in trees
        )
    yield "now", duration(now[0]), f"{now[1]:.0e}", ratio(before[0] / now[0]), "5×"
    yield COMMIT, duration(before[0]), f"{before[1]:.0e}", "", ""
