"""The compiled entry points, each on a range of sweeps, and in each on a bounded range of spans or new points.

Only the checkpoints, G and N at the edges of the spans, outlast a call. The blocks between are recomputed from them.
"""

from kp_gpytorch.backends.routines import entry, inlined, routine
from kp_gpytorch.backends.vectors import LANES, get, get_integer, put
from kp_gpytorch.solvers.semiseparable.recurrence import tiles
from kp_gpytorch.solvers.semiseparable.recurrence.elimination import (
    DIAGONAL_STRIDE,
    assemble,
    block_gradients,
    eliminate_block,
    step_back,
)
from kp_gpytorch.solvers.semiseparable.recurrence.new_points import condition, condition_adjoint
from kp_gpytorch.solvers.semiseparable.recurrence.plan import (
    TILE,
    Plan,
    Queries,
    Scratch,
    plan_at,
    queries_at,
    scratch_at,
)


@inlined
def _block_at(plan: Plan, span: int, place: int) -> int:
    return plan.first_block + plan.direction * (span * plan.blocks_in_span + place)


@routine
def _eliminate_span(plan: Plan, scratch: Scratch, span: int, keeps_records: int) -> int:
    """Factorise a span from its checkpoint, and return the number of its blocks.

    With ``keeps_records`` each block gets its own record, for a backward pass. Otherwise two records alternate, which
    stay in the cache, and the next checkpoint is stored.
    """
    area, count = plan.size * plan.size, min(plan.blocks_in_span, plan.blocks - span * plan.blocks_in_span)
    record = scratch.records
    tiles.scale_into(record + plan.explained, 1.0, plan.explained_at + span * area, area)
    for place in range(count):
        following = scratch.records + (place + 1 if keeps_records else (place + 1) & 1) * plan.record_size
        assemble(plan, scratch, record, _block_at(plan, span, place))
        eliminate_block(plan, scratch, record, _block_at(plan, span, place), following + plan.explained)
        record = following
    if not keeps_records:
        tiles.symmetrise(plan.explained_at + (span + 1) * area, record + plan.explained, plan.size)
    return count


@inlined
def _spans(plan: Plan) -> int:
    return (plan.blocks + plan.blocks_in_span - 1) // plan.blocks_in_span


@entry
def sweep_forwards(plans: int, scratch_address: int, first: int, last: int, start: int, stop: int) -> None:
    """Factorise the spans from ``start`` to ``stop`` of each sweep, and store the checkpoint of G after each."""
    scratch = scratch_at(scratch_address, 0)
    for sweep in range(first, last):
        plan = plan_at(plans, sweep)
        for span in range(start, min(stop, _spans(plan))):
            _eliminate_span(plan, scratch, span, 0)


@entry
def sweep_backwards(plans: int, scratch_address: int, first: int, last: int, start: int, stop: int) -> None:
    """Carry each sweep's N back from the end of span ``stop`` - 1 to the start of span ``start``.

    On the way, store the checkpoints of N and the gradients, if the plan has addresses for them.
    """
    scratch = scratch_at(scratch_address, 0)
    for sweep in range(first, last):
        plan = plan_at(plans, sweep)
        area = plan.size * plan.size
        tiles.scale_into(scratch.information, 1.0, plan.information, area)
        for span in range(min(stop, _spans(plan)) - 1, start - 1, -1):
            if plan.information_at:
                tiles.scale_into(plan.information_at + span * area, 1.0, scratch.information, area)
            for place in range(_eliminate_span(plan, scratch, span, 1) - 1, -1, -1):
                record = scratch.records + place * plan.record_size
                step_back(plan, scratch, record, get(plan.grad_logdet))
                if plan.gradients:
                    block_gradients(plan, scratch, record, _block_at(plan, span, place))
        tiles.scale_into(plan.information, 1.0, scratch.information, area)


@inlined
def _position(plan: Plan, queries: Queries, point: int) -> int:
    """Return how many blocks the sweep passes before that of a new point. Points beyond the data belong to the last."""
    return (min(get_integer(queries.below + point), plan.points - 1) // LANES - plan.first_block) * plan.direction


@routine
def _predict(plan: Plan, scratch: Scratch, queries: Queries) -> None:
    """Compute the posterior at a range of new points. Each span that holds any is recomputed once."""
    start, stop = queries.start, queries.stop
    area, span, place, step = plan.size * plan.size, -1, 0, -plan.direction
    point = start if step > 0 else stop - 1
    while start <= point < stop:
        position = _position(plan, queries, point)
        if position // plan.blocks_in_span != span:
            span = position // plan.blocks_in_span
            place = _eliminate_span(plan, scratch, span, 1) - 1
            tiles.scale_into(scratch.information, 1.0, plan.information_at + span * area, area)
        while span * plan.blocks_in_span + place > position:
            step_back(plan, scratch, scratch.records + place * plan.record_size, 1.0)
            place -= 1
        first, lanes = point, 0
        while lanes < LANES and start <= point < stop and _position(plan, queries, point) == position:
            first, lanes, point = min(first, point), lanes + 1, point + step
        record = scratch.records + place * plan.record_size
        condition(plan, scratch, queries, record, _block_at(plan, span, place), first, lanes)
        if queries.seeds:
            condition_adjoint(plan, scratch, queries, record, first, lanes)


@entry
def predict(plans: int, scratch_address: int, queries_address: int, first: int, last: int) -> None:
    """Compute the posterior at each range of new points from ``first`` to ``last``."""
    for number in range(first, last):
        queries = queries_at(queries_address, number)
        _predict(plan_at(plans, queries.sweep), scratch_at(scratch_address, 0), queries)


@entry
def multiply(plans: int, scratch_address: int, sweep: int, _: int, start: int, stop: int, rows: int) -> None:
    """Multiply `LANES` columns by one triangle of K, with half its diagonal. The two products follow the ``rows``.

    The scratch's ``tall`` carries their state, so a scratch serves a single sweep.
    """
    plan, scratch = plan_at(plans, sweep), scratch_at(scratch_address, 0)
    products = rows + (1 + sweep) * plan.blocks * TILE
    record, state = scratch.records, scratch.tall
    down, across = (1, LANES) if plan.direction > 0 else (LANES, 1)
    for place in range(start * plan.blocks_in_span, min(stop * plan.blocks_in_span, plan.blocks)):
        block = _block_at(plan, 0, place)
        diagonal, given, product = record + plan.diagonal, rows + block * TILE, products + block * TILE
        assemble(plan, scratch, record, block)
        for lane in range(LANES):
            put(diagonal + lane * DIAGONAL_STRIDE, get(diagonal + lane * DIAGONAL_STRIDE) / 2)
        tiles.add_product(product, scratch.zeros, 1.0, diagonal, down, across, given, LANES, LANES, LANES)
        tiles.transposed_times_tall(plan, product, product, 1.0, record + plan.inward, state)
        tiles.apply_transition(plan, record, 1, scratch.other_tall, 1.0, state, LANES)
        tiles.tall_times_tile(plan, state, scratch.other_tall, 1.0, record + plan.outward, given)
