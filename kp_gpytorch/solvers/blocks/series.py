"""The covariance of sorted points, as a `BlockMatrix`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns, outer_rows
from kp_gpytorch.covariance.slopes import as_observed, as_observed_pairs
from kp_gpytorch.covariance.strands import Strand
from kp_gpytorch.solvers.blocks.matrix import Blocks, Index, Transitions, add_to_diagonal


def block_size(states: int) -> int:
    """Each block costs a few calls and some states³, and each point about size²."""
    return max(48, 8 * round(states / 10))


class Rows:
    """Points in groups, (groups, size, d). A ``mask`` of 0 hides one. ``labels`` give their sites in each strand."""

    def __init__(self, x: Tensor, mask: Tensor | None = None, labels: Sequence[Tensor | None] = ()) -> None:
        self.x, self.mask, self.labels = x, mask, labels
        self._features: dict[int, Tensor] = {}

    def __getitem__(self, index: Index) -> Rows:
        mask, *labels = (None if part is None else part[index] for part in (self.mask, *self.labels))
        return Rows(self.x[index], mask, labels)

    def features(self, number: int, strand: Strand, x: Tensor) -> Tensor:
        """At these points' coordinates ``x``."""
        if x is self.x and number in self._features:
            return self._features[number]
        features = strand.features(x, self.labels[number] if self.labels else None)
        if features is None:
            features = x.new_ones(*x.shape[:-1], 1) if self.mask is None else self.mask
        elif self.mask is not None:
            features = features * self.mask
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

    def blocks(self, index: Index, with_kernel: bool = True, with_noise: bool = True) -> Blocks:
        """The flags say what goes into the diagonal blocks."""
        rows, everything = self.rows_at(index), range(len(self.strands))
        noise = self.noise[index]
        own = self.between(rows, rows, everything) if with_kernel else noise.new_zeros(len(noise), self.size, self.size)
        own = add_to_diagonal(own, noise) if with_noise else own
        parts = [strand.transitions(self.ends[index], self.starts[index])[:, 0] for strand in self.strands]
        transitions = Transitions(parts, [strand.rank for strand in self.strands])
        return Blocks(own, *self.loadings(index, rows, everything), transitions)

    def between(self, left: Sequence[Rows], right: Sequence[Rows], visible: Sequence[int]) -> Tensor:
        """The covariance within each group, through the ``visible`` strands."""

        def of_strand(number: int) -> Tensor:
            def evaluate(here: Tensor, there: Tensor) -> Tensor:
                strand = self.strands[number]
                first = left[number].features(number, strand, here) * strand.scale
                second = right[number].features(number, strand, there).mT
                return strand.times_process(first @ second if strand.rank > 1 else first * second, here, there)

            return as_observed_pairs(evaluate, left[number].x, right[number].x, self.width)

        first, *others = map(of_strand, visible)
        return sum(others, first)

    def loadings(self, index: Index, rows: Sequence[Rows], visible: Sequence[int]) -> tuple[Tensor, Tensor]:
        """How rows in these blocks read the state at the block's start, and write to that at its end."""

        def of_strand(number: int, part: Callable[[Strand, Tensor, Tensor], Tensor], edges: Tensor) -> Tensor:
            strand, own = self.strands[number], rows[number]
            if number not in visible:
                return own.x.new_zeros(*own.x.shape[:-1], strand.states)
            return as_observed(
                lambda x: outer_rows([part(strand, x, edges), own.features(number, strand, x)]), own.x, self.width
            )

        reads, writes = (
            concatenate_columns(*(of_strand(number, part, edges[index]) for number in range(len(self.strands))))
            for part, edges in ((Strand.reads, self.starts), (Strand.writes, self.ends))
        )
        return reads, writes
