"""Independent fits, sharded over processes: ``torchrun --standalone --nproc-per-node 2 independent.py``.

Each process fits its own series as one batch. They share no parameter, so they exchange nothing but their results.
"""

import argparse
import json

import numpy as np
from gpytorch.kernels import ScaleKernel
from torch import distributed

from kp_gpytorch import KPExactGP, KPMaternKernel, fit


def load(number):
    """Stands for reading one series from storage: each has its own length, times, level and noise."""
    random = np.random.default_rng(number)
    days = random.uniform(0, 100, random.integers(60, 120))
    return days, 10 * number + np.sin(days / 5 + number) + random.uniform(0.1, 0.3) * random.normal(size=len(days))


def forecasts(numbers):
    """Return the mean and the standard deviation at day 101 of each of these series, by its number."""
    days, values = zip(*map(load, numbers))
    model = KPExactGP(days, values, ScaleKernel(KPMaternKernel(nu=1.5)))
    fit(model)
    forecast = model.predict([101.0], noise=True)
    return dict(zip(numbers, np.hstack([forecast.mean, forecast.stddev]).tolist()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    options = parser.parse_args()
    distributed.init_process_group("gloo")
    rank, processes = distributed.get_rank(), distributed.get_world_size()
    if options.series < processes:
        parser.error("each process needs at least one series")
    shards = [None] * processes
    distributed.all_gather_object(shards, forecasts(range(rank, options.series, processes)))
    if rank == 0:
        for number in range(options.series):
            mean, stddev = shards[number % processes][number]
            print(json.dumps({"series": number, "mean": mean, "stddev": stddev}))
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
