"""Judges many random models: ``python -m tests.differential --models 3000 [--first SEED]``.

Each fault is printed with its seed, and ``--first SEED --models 1`` repeats it and describes the model.
"""

import argparse
import gc
import sys
import time

import torch

from tests.differential.runner import Tally, Trial
from tests.differential.scenarios import draw_scenario


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, tally, began = parser.parse_args(), Tally(), time.process_time()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    # The garbage collector would otherwise walk all of torch again and again.
    gc.freeze()
    gc.set_threshold(50_000)
    for seed in range(arguments.first, arguments.first + arguments.models):
        trial, known = Trial(draw_scenario(seed), tally), len(tally.faults)
        if arguments.models == 1:
            print(trial.scenario)
        trial.run()
        for fault in tally.faults[known:]:
            print(fault, flush=True)

    print(f"\n{'steps by route':32}{'judged':>8}{'warned':>8}")
    for route in sorted(tally.judged | tally.excused):
        print(f"{route:32}{tally.judged[route]:8}{tally.excused[route]:8}")
    failed = sorted({fault.seed for fault in tally.faults})
    print(f"{arguments.models} models in {time.process_time() - began:.0f} s of CPU. Seeds with faults: {failed}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
