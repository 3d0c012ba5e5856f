"""What the loops know of a model: tables of sizes and addresses, so that one compilation serves every model.

- A *block* is `LANES` points, one in each lane of a SIMD vector. Its *record* is the memory that holds its inputs and
  its factors.
- A *span* is the run of blocks between two checkpoints of G.
- A *tall* matrix has a vector for each state, a *wide* one is its transpose, and a *tile* is `LANES` × `LANES`.
"""

from typing import NamedTuple

from kp_gpytorch.backends.vectors import LANES, reader_of

TILE = LANES * LANES
#: A *path* holds the states of one process as they cross a block. It has a slot before the block's first point, and one
#: at each point.
SLOTS = LANES + 1
#: The number of a new point's results that come before its means. See `Queries`.
BEFORE_MEANS = 2


class Channel(NamedTuple):
    """One term: a process of ``order`` states for each of ``rank`` features.

    The last six fields are offsets in a record.
    """

    order: int
    rank: int
    #: State a of feature f is number first + a·stride + f.
    first: int
    stride: int
    features: int
    reads: int
    writes: int
    #: The transition to each point from the one before, and that across the whole block.
    steps: int
    block_transition: int
    #: Two of `SLOTS` × order vectors: the lanes' writes carried forwards, and then their reads carried backwards.
    paths: int


class Column(NamedTuple):
    """A column of numbers in memory, at address + point·stride + block·block_stride + sweep·sweep_stride.

    An address of 0 marks a gradient that is not wanted.
    """

    address: int
    stride: int
    block_stride: int
    sweep_stride: int


class Plan(NamedTuple):
    """The description of one sweep along some blocks of a series."""

    #: Its number among the sweeps of one table: the member of a batch, or the end of a lone series.
    sweep: int
    points: int
    first_block: int
    blocks: int
    blocks_in_span: int
    #: 1 or -1. From the right, reads and writes change places and each transition is transposed.
    direction: int

    # The address and the length of the table of `Channel`s, and of the table of `Column`s.
    channels: int
    channel_count: int
    #: Whether every channel has order 1.
    is_diagonal: int
    columns: int
    column_count: int

    #: Each column of targets is a further state, which is written and never read. G then holds the conditional mean
    #: beside the covariance, and the quadratic form in its corner.
    states: int
    targets: int
    #: The states plus the targets, rounded up to `LANES`: the rows and the stride of a square matrix.
    size: int

    # Offsets in a block's record, which begins with its columns.
    noise: int
    target_values: int
    #: The point of the block at which each lane's write enters.
    places: int
    decays: int  #: The diagonal of T, if that is all of it.
    reads: int  #: U, tall
    writes: int  #: V, tall
    #: The generators as this sweep uses them: U and V from the left, and V and U from the right.
    inward: int
    outward: int
    diagonal: int  #: The upper triangle of D, and later Lᵀ with its diagonal inverted.
    explained_reads: int  #: S = G·U, tall
    new_writes: int  #: W, wide
    explained: int  #: G on entry
    record_size: int

    #: The distance, in points, from a block to the one whose columns are prefetched meanwhile.
    prefetch_distance: int = 0

    # The addresses of the results. A result whose address is 0 is not wanted.
    #: G on entry to each span, and after the last.
    explained_at: int = 0
    #: N just after each span.
    information_at: int = 0
    #: The N from which a backward sweep starts, where it also leaves its last one, and the objective's weight b.
    information: int = 0
    grad_logdet: int = 0
    #: Each point's conditional variance, and its prior variance with no noise.
    pivots: int = 0
    variances: int = 0
    #: A table of `Column`s for the gradients, and whether any is wanted beyond those in the noise and the targets.
    gradients: int = 0
    differentiates_kernel: int = 0


class Scratch(NamedTuple):
    """The addresses of one thread's working memory."""

    #: A record for each block of a span, and one more for the G that leaves it.
    records: int
    #: A record for the gradients in a block's values, and one for new points.
    adjoint: int
    new: int
    #: The information matrix N, and then temporaries of each shape.
    information: int
    square: int
    other_square: int
    #: Never written, and as large as a tall matrix.
    zeros: int
    tall: int
    other_tall: int
    third_tall: int
    wide: int
    tile: int
    other_tile: int
    third_tile: int


class Queries(NamedTuple):
    """A range of one sweep's new points, in order of time, and where their results go."""

    #: Its number among the ranges of one table, which picks the slices of its `Column`s, and its row among the `Plan`s.
    number: int
    sweep: int
    start: int
    stop: int
    #: A table of `Column`s like that of the series, with no noise or targets.
    columns: int
    column_count: int
    #: How many of the series' points lie before each new one.
    below: int
    #: For each point: the variance that the data explain, the size of its terms, then (Nρ) in each target's state.
    results: int
    #: The gradients in those results, and a table for the gradients in the columns. 0 if there are none.
    seeds: int = 0
    gradients: int = 0


channel_at, column_at, plan_at, scratch_at, queries_at = map(reader_of, (Channel, Column, Plan, Scratch, Queries))
