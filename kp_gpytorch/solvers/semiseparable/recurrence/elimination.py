"""One block of the Cholesky factorisation, and one block of its adjoint.

The letters are those of `semiseparable.cholesky`, but U and V are stored tall, and so are transposed here:

    L·Lᵀ = D - UᵀGU        W = L⁻¹(V - TGU)ᵀ        G ← TGTᵀ + WᵀW

The objective is b·log det K plus a function of the last G, and N is minus its gradient in G. With Û = L⁻¹Uᵀ, P = NWᵀ
and M = b·I + W·P, the backward step is

    N ← TᵀNT + the symmetric part of (ÛᵀM - 2TᵀP)·Û

That is b·ÛᵀÛ + AᵀNA multiplied out, with A = T - WᵀÛ. Its terms can be M times as large as their sum, as they are where
a task's first observations reveal its state. Such a block applies A as a factor, on one side and then on the other.
"""

import math

from kp_gpytorch.backends.routines import routine
from kp_gpytorch.backends.vectors import LANES, get, load, put, splat, spread, store, transpose_tile
from kp_gpytorch.solvers.semiseparable.recurrence import tiles
from kp_gpytorch.solvers.semiseparable.recurrence.block_assembly import (
    add_channel,
    add_combinations,
    channel_adjoint,
    gather,
    scatter,
    steps_adjoint,
)
from kp_gpytorch.solvers.semiseparable.recurrence.plan import TILE, Plan, Scratch, channel_at

#: The distance from one diagonal entry of a tile to the next.
DIAGONAL_STRIDE = LANES + 1
#: The backward step is multiplied out, which halves its work, if that magnifies rounding no more than this.
_MAX_CANCELLATION = 32.0


@routine
def add_channels(plan: Plan, scratch: Scratch, block: int, lanes: int) -> None:
    """Build U, V and D in the record ``lanes``, from all the channels. See `add_channel`."""
    tiles.clear(lanes + plan.diagonal, TILE)
    for number in range(plan.channel_count):
        add_channel(plan, channel_at(plan.channels, number), block, lanes, scratch.tile, scratch.other_tile)


@routine
def assemble(plan: Plan, scratch: Scratch, record: int, block: int) -> None:
    """Fetch a block's points, and build its U, V and D, with the noise.

    Lanes beyond the last point are rows of the identity.
    """
    point = block * LANES
    lanes = min(LANES, plan.points - point)
    gather(record, plan.columns, plan.column_count, plan.sweep, point, lanes, block, plan.prefetch_distance)
    add_channels(plan, scratch, record, record)
    tiles.scale_into(
        record + plan.outward + plan.states * LANES, 1.0, record + plan.target_values, plan.targets * LANES
    )
    for lane in range(LANES):
        entry = record + plan.diagonal + lane * DIAGONAL_STRIDE
        if plan.variances:
            put(plan.variances + point + lane, get(entry))
        put(entry, get(entry) + (get(record + plan.noise + lane) if lane < lanes else 1.0))


@routine
def _factorise(diagonal: int, pivots: int) -> None:
    """Replace the upper triangle of a tile by Lᵀ with its diagonal inverted, and store the pivots if they are wanted.

    A pivot that is not positive leaves NaN or infinity.
    """
    for row in range(LANES):
        values, pivot = load(diagonal + row * LANES), get(diagonal + row * DIAGONAL_STRIDE)
        if pivots:
            put(pivots + row, pivot)
        # Dividing by the pivot itself lets the next row start without waiting for the square root.
        ratios = values * splat(1 / pivot)
        for later in range(row + 1, LANES):
            store(
                diagonal + later * LANES,
                load(diagonal + later * LANES) - spread(diagonal + row * LANES + later) * ratios,
            )
        inverse_root = 1 / math.sqrt(pivot)
        store(diagonal + row * LANES, values * splat(inverse_root))
        put(diagonal + row * DIAGONAL_STRIDE, inverse_root)


@routine
def eliminate_block(plan: Plan, scratch: Scratch, record: int, block: int, leaving: int) -> None:
    """Compute a block's L and W from the G in its record, and write the next G to the address ``leaving``."""
    size, explained, reads = plan.size, record + plan.explained, record + plan.inward
    diagonal, explained_reads = record + plan.diagonal, record + plan.explained_reads
    new_writes = record + plan.new_writes
    tiles.square_times_tall(plan, explained_reads, scratch.zeros, 1.0, explained, reads)
    tiles.transposed_times_tall(plan, diagonal, diagonal, -1.0, reads, explained_reads)
    _factorise(diagonal, plan.pivots + block * LANES if plan.pivots else 0)

    tiles.apply_transition(plan, record, 1, scratch.tall, -1.0, explained_reads, LANES)
    tiles.add_into(scratch.tall, 1.0, record + plan.outward, size * LANES)
    tiles.transpose(new_writes, scratch.tall, size, LANES)
    tiles.substitute(new_writes, diagonal, size)

    tiles.congruence(plan, record, 1, leaving, scratch.square, explained)
    tiles.add_outer(plan, leaving, new_writes, new_writes, 1, size)


@routine
def invert(out: int, upper: int) -> None:
    """Write L⁻¹ to the tile ``out``. ``upper`` is Lᵀ with its diagonal inverted."""
    tiles.clear(out, TILE)
    for row in range(LANES):
        put(out + row * DIAGONAL_STRIDE, 1.0)
    tiles.substitute(out, upper, LANES)


@routine
def _step_back_by_factors(plan: Plan, scratch: Scratch, record: int, grad_logdet: float) -> None:
    """Write b·ÛᵀÛ + Aᵀ(NA) to ``other_square``, from NT in ``square``, P in ``tall`` and Û in ``wide``."""
    size, used, whitened = plan.size, plan.states + plan.targets, scratch.wide
    product, rest, writes = scratch.information, scratch.third_tall, record + plan.new_writes
    tiles.scale_into(rest, grad_logdet, whitened, size * LANES)
    for at in range(0, size, LANES):
        tiles.add_product(
            product + at, scratch.square + at, -1.0, scratch.tall, LANES, 1, whitened + at, size, used, LANES
        )
        tiles.add_product(rest + at, rest + at, -1.0, writes, size, 1, product + at, size, LANES, used)
    tiles.apply_transition(plan, record, -1, scratch.other_square, 1.0, product, size)
    tiles.add_outer(plan, scratch.other_square, whitened, rest, 1, size)


@routine
def step_back(plan: Plan, scratch: Scratch, record: int, grad_logdet: float) -> None:
    """Carry N from after the block to before it.

    For `block_gradients`, this leaves P in ``tall``, ÛᵀM - TᵀP in ``other_tall``, M in ``tile`` and NT in ``square``.
    """
    size, information = plan.size, scratch.information
    informed_writes, half, writes = scratch.tall, scratch.other_tall, scratch.third_tall
    middle, whitened = scratch.tile, scratch.wide
    tiles.transpose(writes, record + plan.new_writes, LANES, size)
    tiles.square_times_tall(plan, informed_writes, scratch.zeros, 1.0, information, writes)
    tiles.transposed_times_tall(plan, middle, scratch.zeros, 1.0, writes, informed_writes)
    magnification = 0.0
    for row in range(LANES):
        # The gradients in D and in U cancel, and only one triangle of the first is kept. So M must be symmetric.
        for column in range(row):
            put(middle + row * LANES + column, get(middle + column * LANES + row))
        magnification = max(magnification, abs(get(middle + row * DIAGONAL_STRIDE)))
        put(middle + row * DIAGONAL_STRIDE, get(middle + row * DIAGONAL_STRIDE) + grad_logdet)

    tiles.transpose(whitened, record + plan.inward, size, LANES)
    tiles.substitute(whitened, record + plan.diagonal, size)
    whole = scratch.third_tall
    tiles.apply_transition(plan, record, -1, whole, -1.0, informed_writes, LANES)
    tiles.transposed_times_tile(plan, half, whole, 1.0, whitened, middle)
    tiles.add_into(whole, 1.0, half, size * LANES)

    tiles.congruence(plan, record, -1, scratch.other_square, scratch.square, information)
    # A plain solve reads only the targets' rows of N, in which nothing cancels twice.
    reads_states = grad_logdet != 0 or plan.differentiates_kernel != 0
    if reads_states and magnification > _MAX_CANCELLATION * abs(grad_logdet):
        _step_back_by_factors(plan, scratch, record, grad_logdet)
    else:
        tiles.add_outer(plan, scratch.other_square, whole, whitened, LANES, 1)
    tiles.symmetrise(information, scratch.other_square, size)


@routine
def _dot(left: int, right: int, length: int, lanes: int) -> None:
    """Add the products of two arrays to the vector at ``lanes``, whose sum then gains their dot product."""
    even = odd = splat(0.0)
    end = left + length
    while left < end:
        # Two sums that take turns hide the latency of the additions.
        even, odd = odd, even + load(left) * load(right)
        left, right = left + LANES, right + LANES
    store(lanes, load(lanes) + even + odd)


@routine
def _transition_gradients(plan: Plan, scratch: Scratch, record: int) -> None:
    """Add the gradient in T's nonzero entries, -2·NTG - grad_V·Sᵀ, summed over each channel's features."""
    size, adjoint, lanes = plan.size, scratch.adjoint, scratch.tile
    for number in range(plan.channel_count):
        channel = channel_at(plan.channels, number)
        order, rank = channel.order, channel.rank
        down, across = (order * LANES, LANES) if plan.direction > 0 else (LANES, order * LANES)
        for row in range(order):
            for column in range(order):
                left, right = channel.first + row * channel.stride, channel.first + column * channel.stride
                store(lanes, splat(0.0))
                _dot(scratch.square + left * size, record + plan.explained + right * size, rank * size, lanes)
                store(lanes, load(lanes) + load(lanes))
                _dot(
                    adjoint + plan.outward + left * LANES,
                    record + plan.explained_reads + right * LANES,
                    rank * LANES,
                    lanes,
                )
                entry = adjoint + channel.block_transition + row * down + column * across
                store(entry, load(entry) - load(lanes))


@routine
def block_gradients(plan: Plan, scratch: Scratch, record: int, block: int) -> None:
    """Write the gradients in the block's columns. This must follow `step_back`.

    The gradients in V, D and U are -2·P·L⁻¹, L⁻ᵀML⁻¹ and -2·G·(ÛᵀM - TᵀP)·L⁻¹.
    """
    adjoint, zeros, inverse, product = scratch.adjoint, scratch.zeros, scratch.other_tile, scratch.third_tile
    grad_diagonal, point = adjoint + plan.diagonal, block * LANES
    lanes = min(LANES, plan.points - point)
    invert(inverse, record + plan.diagonal)
    tiles.tall_times_tile(plan, adjoint + plan.outward, zeros, -2.0, scratch.tall, inverse)
    tiles.add_product(product, zeros, 1.0, scratch.tile, LANES, 1, inverse, LANES, LANES, LANES)
    # An entry above the diagonal stands for its mirror image too.
    tiles.add_product(grad_diagonal, zeros, 2.0, inverse, 1, LANES, product, LANES, LANES, LANES)
    tiles.clear(adjoint, plan.column_count * LANES)
    for lane in range(lanes):
        put(grad_diagonal + lane * DIAGONAL_STRIDE, get(grad_diagonal + lane * DIAGONAL_STRIDE) / 2)
        put(adjoint + plan.noise + lane, get(grad_diagonal + lane * DIAGONAL_STRIDE))
    grad_targets = adjoint + plan.outward + plan.states * LANES
    tiles.scale_into(adjoint + plan.target_values, 1.0, grad_targets, plan.targets * LANES)

    if plan.differentiates_kernel:
        tiles.tall_times_tile(plan, scratch.third_tall, zeros, -2.0, scratch.other_tall, inverse)
        tiles.square_times_tall(plan, adjoint + plan.inward, zeros, 1.0, record + plan.explained, scratch.third_tall)
        _transition_gradients(plan, scratch, record)
        grad_features, grad_process, mirrored = scratch.tile, scratch.other_tile, scratch.third_tile
        for number in range(plan.channel_count):
            channel = channel_at(plan.channels, number)
            channel_adjoint(plan, channel, record, record, adjoint, grad_features, grad_process)
            steps_adjoint(channel, record, adjoint, grad_process)
            # The block's features are on both sides of D.
            transpose_tile(mirrored, LANES, grad_features, LANES)
            add_combinations(adjoint + channel.features, record + channel.features, mirrored, channel.rank)
    scatter(adjoint, plan.gradients, plan.column_count, plan.sweep, point, lanes, block)
