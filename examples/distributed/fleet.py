"""One model for a fleet of series, sharded over processes: ``torchrun --standalone --nproc-per-node 2 fleet.py``.

Each process makes only its own series. `DistributedDataParallel` averages the gradients of the shared hyperparameters.
"""

import argparse
import json

import gpytorch
import torch
from torch import distributed

from kp_gpytorch import KPMaternKernel


class Fleet(torch.nn.Module):
    """The log-likelihood of a batch of series, (series, n, 1) and (series, n), summed over the series."""

    def __init__(self):
        super().__init__()
        self.mean, self.likelihood = gpytorch.means.ConstantMean(), gpytorch.likelihoods.GaussianLikelihood()
        self.kernel = gpytorch.kernels.ScaleKernel(KPMaternKernel(nu=1.5)) + gpytorch.kernels.LinearKernel()

    def forward(self, x, y):
        return (
            self.likelihood(gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))).log_prob(y).sum()
        )


def load(numbers, length):
    """Stands for reading those series from storage: each has its own times, slope and phase."""
    draws = torch.stack(
        [
            torch.rand(2, length, dtype=torch.float64, generator=torch.Generator().manual_seed(number))
            for number in numbers
        ]
    )
    x, ids = 10 * draws[:, 0], torch.tensor(numbers).double().unsqueeze(-1)
    return x.unsqueeze(-1), torch.sin(x + ids) + 0.1 * ids.cos() * x + 0.1 * 12**0.5 * (draws[:, 1] - 0.5)


def train(model, optimiser, options):
    rank, processes = distributed.get_rank(), distributed.get_world_size()
    x, y = load(range(rank, options.series, processes), options.length)
    for step in range(options.steps):
        optimiser.zero_grad()
        # The average over processes is then the mean over all points, however unequal the shards.
        loss = -model(x, y) * processes / (options.series * options.length)
        loss.backward()
        optimiser.step()
        total = loss.detach() / processes
        distributed.all_reduce(total)
        if rank == 0 and step % 10 == 0:
            gradient = [parameter.grad.item() for parameter in model.parameters()]
            print(json.dumps({"step": step, "loss": total.item(), "gradient": gradient}), flush=True)
    if rank == 0:
        print(
            f"The noise's standard deviation is 0.1, and its estimate {model.module.likelihood.noise.item() ** 0.5:.3f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("series", 64), ("length", 20_000), ("steps", 60)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    fleet = Fleet().double()
    # Made first: it imports parts of torch that would hold on to the group, whose threads can then abort the exit.
    optimiser = torch.optim.Adam(fleet.parameters(), lr=0.2)
    distributed.init_process_group("gloo")
    if options.series < distributed.get_world_size():
        parser.error("each process needs at least one series")
    train(torch.nn.parallel.DistributedDataParallel(fleet), optimiser, options)
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
