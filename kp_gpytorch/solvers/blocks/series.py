"""The covariance of sorted points, as a `BlockMatrix`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import outer_rows
from kp_gpytorch.covariance.slopes import as_observed, as_observed_pairs
from kp_gpytorch.covariance.strands import Strand
from kp_gpytorch.solvers.blocks.matrix import Blocks, Index, Transitions, add_to_diagonal


def block_size(states: int) -> int:
    """Each block costs a few calls and some states³, and each point about size²."""
    return max(64, 16 * round(states / 20))


class Rows:
    """Points in groups, (groups, size, d). A ``mask`` of 0 hides one. ``labels`` give their sites in each strand."""

    def __init__(self, x: Tensor, mask: Tensor | None = None, labels: Sequence[Tensor | None] = ()) -> None:
        self.x, self.mask, self.labels = x, mask, labels
        self._features: dict[int, Tensor | None] = {}

    def __getitem__(self, index: Index) -> Rows:
        mask, *labels = (None if part is None else part[index] for part in (self.mask, *self.labels))
        return Rows(self.x[index], mask, labels)

    def features(self, number: int, strand: Strand, x: Tensor) -> Tensor | None:
        """At these points' coordinates ``x``."""
        if x is self.x and number in self._features:
            return self._features[number]
        features = strand.features(x, self.labels[number] if self.labels else None)
        if self.mask is not None:
            features = self.mask if features is None else features * self.mask
        if x is self.x:
            self._features[number] = features
        return features


class Series:
    """A sum of strands plus noise. Each strand has its own copy of the rows, which may differ in their gradients."""

    def __init__(
        self, strands: Sequence[Strand], rows: Sequence[Rows], noise: Tensor, variances: Tensor, width: int
    ) -> None:
        self.strands, self.rows, self.noise, self.variances, self.width = strands, rows, noise, variances, width
        self.count, self.size = noise.shape[:2]
        self.states = sum(strand.states for strand in strands)
        # The matrix does not depend on where the edges are, so they need no gradient.
        x = rows[0].x.detach()[..., :width]
        self.ends = x[:, -1:]
        self.starts = torch.cat([x[:1, :1], self.ends[:-1]])

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in (*self.tensors(), *(rows.x for rows in self.rows)))

    def tensors(self) -> list[Tensor]:
        """The points, the noise and the strands' values."""
        return [self.rows[0].x, self.noise, *(value for strand in self.strands for value in strand.values)]

    def part(self, run: slice, tensors: Sequence[Tensor]) -> Series:
        """Some blocks, with other `tensors`. The points and the noise are given for those blocks alone."""
        part, values = copy.copy(self), iter(tensors[2:])
        part.strands = [replace(each, values=tuple(next(values) for _ in each.values)) for each in self.strands]
        rows = self.rows[0][run]
        part.rows, part.noise = [Rows(tensors[0], rows.mask, rows.labels)] * len(self.strands), tensors[1]
        part.starts, part.ends = self.starts[run], self.ends[run]
        return part

    def rows_at(self, index: Index) -> list[Rows]:
        taken = {rows: rows[index] for rows in dict.fromkeys(self.rows)}
        return [taken[rows] for rows in self.rows]

    def blocks(self, index: Index) -> Blocks:
        rows, everything = self.rows_at(index), range(len(self.strands))
        own = add_to_diagonal(self.between(rows, rows, everything), self.noise[index])
        parts = [strand.transitions(self.ends[index], self.starts[index])[:, 0] for strand in self.strands]
        transitions = Transitions(parts, [strand.rank for strand in self.strands])
        return Blocks(own, *self.loadings(index, rows, everything), transitions)

    def between(self, left: Sequence[Rows], right: Sequence[Rows], visible: Sequence[int]) -> Tensor:
        """The covariance within each group, through the ``visible`` strands."""

        def of_strand(number: int) -> Tensor:
            def evaluate(here: Tensor, there: Tensor) -> Tensor:
                strand = self.strands[number]
                first, second = (
                    left[number].features(number, strand, here),
                    right[number].features(number, strand, there),
                )
                if first is None or second is None:
                    inner = (here.new_ones(here.shape[-2], 1) if first is None else first) * (
                        1.0 if second is None else second.mT
                    )
                else:
                    inner = first @ second.mT if first.shape[-1] > 1 else first * second.mT
                shape = (*torch.broadcast_shapes(here.shape[:-2], there.shape[:-2]), here.shape[-2], there.shape[-2])
                return (strand.correlation(here, there) * inner).expand(shape)

            return as_observed_pairs(evaluate, left[number].x, right[number].x, self.width)

        first, *others = map(of_strand, visible)
        return sum(others, first)

    def loadings(self, index: Index, rows: Sequence[Rows], visible: Sequence[int]) -> tuple[Tensor, Tensor]:
        """How rows in these blocks read the state at the block's start, and write to that at its end."""

        def of_strand(number: int) -> Sequence[Tensor]:
            strand, own = self.strands[number], rows[number]

            def evaluate(x: Tensor) -> Tensor:
                reads = strand.transitions(x, self.starts[index])[..., 0, :]
                writes = strand.transitions(self.ends[index], x) @ torch.tensor(
                    strand.source, dtype=x.dtype, device=x.device
                )
                both, features = torch.cat([reads, writes * strand.scale], -1), own.features(number, strand, x)
                return both if features is None else outer_rows([both, features])

            if number not in visible:
                return [own.x.new_zeros(*own.x.shape[:-1], strand.states)] * 2
            return as_observed(evaluate, own.x, self.width).chunk(2, -1)

        reads, writes = zip(*map(of_strand, range(len(self.strands))))
        return torch.cat(reads, -1), torch.cat(writes, -1)
