"""The posterior at new points within one block, one in each lane. The letters are those of `semiseparable.posterior`.

    w = L⁻¹(c - UᵀGu)        ρ = v - TGu - Wᵀw        explained variance = uᵀGu + |w|² + ρᵀNρ

In a target's state, Nρ is the posterior mean, times the weight that N gave to that target's quadratic form.
"""

from kp_gpytorch.backends.routines import routine
from kp_gpytorch.backends.vectors import LANES, get, get_integer, load, put, splat, store
from kp_gpytorch.solvers.semiseparable.recurrence import tiles
from kp_gpytorch.solvers.semiseparable.recurrence.block_assembly import channel_adjoint, gather, scatter
from kp_gpytorch.solvers.semiseparable.recurrence.elimination import add_channels, invert
from kp_gpytorch.solvers.semiseparable.recurrence.plan import BEFORE_MEANS, Plan, Queries, Scratch, channel_at


@routine
def _add_products(out: int, left: int, right: int, rows: int) -> None:
    """Add to each lane of ``out`` the dot product of that lane's columns in two tall matrices."""
    sums = load(out)
    for at in range(0, rows * LANES, LANES):
        sums += load(left + at) * load(right + at)
    store(out, sums)


@routine
def _scale_lanes(out: int, source: int, weights: int, rows: int) -> None:
    for at in range(0, rows * LANES, LANES):
        store(out + at, load(source + at) * load(weights))


@routine
def condition(plan: Plan, scratch: Scratch, queries: Queries, record: int, block: int, first: int, lanes: int) -> None:
    """Write the results for ``lanes`` new points, from the ``first`` on. The scratch must hold N just after the block.

    For `condition_adjoint`, this leaves w in the new points' ``diagonal``, and ρ in ``tall``.
    """
    new, zeros, used = scratch.new, scratch.zeros, plan.states + plan.targets
    gather(new, queries.columns, queries.column_count, queries.number, first, lanes, 0, plan.prefetch_distance)
    for lane in range(lanes):
        put(new + plan.places + lane, get_integer(queries.below + first + lane) - block * LANES)
    add_channels(plan, scratch, record, new)

    reads, explained_reads, whitened = new + plan.inward, new + plan.explained_reads, new + plan.diagonal
    posterior_writes, informed_writes, explained = scratch.tall, scratch.other_tall, scratch.tile
    tiles.square_times_tall(plan, explained_reads, zeros, 1.0, record + plan.explained, reads)
    tiles.transposed_times_tall(plan, whitened, whitened, -1.0, record + plan.inward, explained_reads)
    tiles.substitute(whitened, record + plan.diagonal, LANES)
    tiles.apply_transition(plan, record, 1, posterior_writes, -1.0, explained_reads, LANES)
    tiles.add_into(posterior_writes, 1.0, new + plan.outward, plan.states * LANES)
    tiles.transposed_times_tile(plan, posterior_writes, posterior_writes, -1.0, record + plan.new_writes, whitened)
    tiles.square_times_tall(plan, informed_writes, zeros, 1.0, scratch.information, posterior_writes)

    store(explained, splat(0.0))
    _add_products(explained, reads, explained_reads, plan.states)
    _add_products(explained, whitened, whitened, LANES)
    _add_products(explained, posterior_writes, informed_writes, used)
    summands = splat(0.0)
    for state in range(plan.states):
        write = load(posterior_writes + state * LANES)
        summands += write * write * splat(abs(get(scratch.information + state * (plan.size + 1))))
    store(explained + LANES, summands)
    for lane in range(lanes):
        results = queries.results + (first + lane) * (BEFORE_MEANS + plan.targets)
        put(results, get(explained + lane))
        put(results + 1, get(explained + LANES + lane))
        for target in range(plan.targets):
            put(results + BEFORE_MEANS + target, get(informed_writes + (plan.states + target) * LANES + lane))


@routine
def condition_adjoint(plan: Plan, scratch: Scratch, queries: Queries, record: int, first: int, lanes: int) -> None:
    """Write the gradients in the new points' columns, given those in their results. This must follow `condition`."""
    new, adjoint, zeros, used = scratch.new, scratch.adjoint, scratch.zeros, plan.states + plan.targets
    doubled, grad_whitened, inverse, work = scratch.tile, scratch.other_tile, scratch.third_tile, scratch.tall
    seeds, width = queries.seeds + first * (BEFORE_MEANS + plan.targets), BEFORE_MEANS + plan.targets
    for lane in range(LANES):
        put(doubled + lane, 2 * get(seeds + lane * width) if lane < lanes else 0.0)
    _scale_lanes(work, work, doubled, used)
    for lane in range(lanes):
        for target in range(plan.targets):
            entry = work + (plan.states + target) * LANES + lane
            put(entry, get(entry) + get(seeds + lane * width + BEFORE_MEANS + target))
    grad_posterior_writes, grad_cross = adjoint + plan.outward, adjoint + plan.diagonal
    tiles.square_times_tall(plan, grad_posterior_writes, zeros, 1.0, scratch.information, work)

    _scale_lanes(grad_whitened, new + plan.diagonal, doubled, LANES)
    tiles.add_product(
        grad_whitened,
        grad_whitened,
        -1.0,
        record + plan.new_writes,
        plan.size,
        1,
        grad_posterior_writes,
        LANES,
        LANES,
        used,
    )
    invert(inverse, record + plan.diagonal)
    tiles.add_product(grad_cross, zeros, 1.0, inverse, 1, LANES, grad_whitened, LANES, LANES, LANES)

    _scale_lanes(work, new + plan.inward, doubled, used)
    tiles.tall_times_tile(plan, work, work, -1.0, record + plan.inward, grad_cross)
    tiles.apply_transition(plan, record, -1, scratch.other_tall, -1.0, grad_posterior_writes, LANES)
    tiles.add_into(work, 1.0, scratch.other_tall, used * LANES)
    tiles.square_times_tall(plan, adjoint + plan.inward, zeros, 1.0, record + plan.explained, work)

    tiles.clear(adjoint, queries.column_count * LANES)
    for number in range(plan.channel_count):
        channel_adjoint(plan, channel_at(plan.channels, number), record, new, adjoint, scratch.tile, scratch.other_tile)
    scatter(adjoint, queries.gradients, queries.column_count, queries.number, first, lanes, 0)
