"""The combination formula for dyadic sparse grids on (-2, 2)^d, as the baseline."""

import math

import gpytorch
import numpy as np
import torch


def _levels(dim, budget):
    """Multi-indices, counted from zero, whose sum is at most the budget."""
    if dim == 0:
        return [()]
    return [(first, *rest) for first in range(budget + 1) for rest in _levels(dim - 1, budget - first)]


class Combination:
    """The paper's baseline: the combination formula with a dense Cholesky factor for each axis and level.

    It is given the grid, shares the factors between axes and skips axes of one point. Its index tables are built
    beforehand and are not timed. The paper's version visits the full grids one by one. A ``batched`` one takes all
    those of one shape at once, which is a far stronger rival.
    """

    def __init__(self, x, level, nu):
        self.dim, self.kernel = x.shape[1], gpytorch.kernels.MaternKernel(nu).to(x)
        self.axes = [torch.arange(1, 2 ** (top + 1)).to(x) / 2 ** (top + 1) * 4 - 2 for top in range(level)]
        salts = np.random.default_rng(0).integers(2**40, size=self.dim)
        keys = sum((column.cpu().numpy() * 2**level).astype(np.int64) * salt for column, salt in zip(x.T, salts))
        order = np.argsort(keys)
        assert len(np.unique(keys)) == len(keys)
        members, self.fibres = {}, [0] * level
        for levels in _levels(self.dim, level - 1):
            active = sorted((axis for axis in range(self.dim) if levels[axis]), key=levels.__getitem__)
            members.setdefault(tuple(levels[axis] for axis in active), []).append(active)
            for axis in active:
                self.fibres[levels[axis]] += 2 ** (sum(levels) - levels[axis])
        self.groups = []
        for shape, actives in members.items():
            missing, actives = level - 1 - sum(shape), np.array(actives, dtype=np.int64).reshape(len(actives), -1)
            wanted = np.zeros((len(actives), 1), dtype=np.int64)
            for top, axes in zip(shape, actives.T):
                steps = (self.axes[top].cpu().numpy() * 2**level).astype(np.int64) * salts[axes, None]
                wanted = (wanted[:, :, None] + steps[:, None]).reshape(len(actives), -1)
            rows = torch.from_numpy(order[np.searchsorted(keys, wanted, sorter=order)]).to(x.device)
            self.groups.append((shape, (-1) ** missing * math.comb(self.dim - 1, missing), rows, actives))

    def _factors(self):
        return [torch.linalg.cholesky(self.kernel(axis).to_dense()) for axis in self.axes]

    def step(self, y, batched):
        """The log-likelihood for each point, with unit variance and zero mean, and its backward pass."""
        factors, residual, quadratic = self._factors(), y.clone().requires_grad_(), 0
        for shape, weight, rows, _ in self.groups:
            gathered = residual[rows]
            for values in [gathered.T] if batched else gathered:
                for top in shape:
                    values = torch.linalg.solve_triangular(
                        factors[top], values.reshape(len(factors[top]), -1), upper=False
                    ).T
                quadratic = quadratic + weight * values.square().sum()
        logdets = [2 * factor.diagonal().log().sum() for factor in factors]
        logdet = sum(count * (logdets[top] - logdets[top - 1]) for top, count in enumerate(self.fibres) if top)
        value = -((quadratic + logdet) / len(y) + math.log(2 * math.pi)) / 2
        value.backward()
        return value.item()

    @torch.no_grad()
    def predict(self, y, new, batched):
        points = new.T.reshape(-1)
        tables = [
            torch.cholesky_solve(self.kernel(axis, points).to_dense(), factor).view(len(axis), self.dim, -1)
            for axis, factor in zip(self.axes, self._factors())
        ]
        centre, mean = tables[0][0], 0
        tables = [(table / centre).transpose(0, 1) for table in tables]
        for shape, weight, all_rows, all_actives in self.groups:
            count = max(1, 2**12 // all_rows.shape[1]) if batched else 1
            for start in range(0, len(all_rows), count):
                values, actives = y[all_rows[start : start + count]].unsqueeze(-1), all_actives[start : start + count]
                for top, axes in zip(shape[::-1], actives.T[::-1]):
                    values, table = values.unflatten(1, (-1, len(self.axes[top]))), tables[top][axes.copy()]
                    values = values[..., 0] @ table if values.shape[-1] == 1 else (values * table.unsqueeze(1)).sum(2)
                mean = mean + weight * values.sum((0, 1))
        return mean * centre.prod(0)
