"""The assembly of a block's reads U, writes V and diagonal block D from its points, and the adjoint of that.

Each lane's write is carried forwards through the transitions between the points, and its read backwards. These two
*paths* end in V and in U, and their overlaps with the points' own reads and writes give D. Only the processes are
carried from point to point. The features multiply the results.
"""

from kp_gpytorch.backends.routines import inlined, routine
from kp_gpytorch.backends.vectors import (
    LANES,
    get,
    load,
    load_strided,
    prefetch,
    put,
    splat,
    spread,
    store,
    total,
    where_equal,
)
from kp_gpytorch.solvers.semiseparable.recurrence.plan import SLOTS, Channel, Plan, column_at
from kp_gpytorch.solvers.semiseparable.recurrence.tiles import add_product, clear


@routine
def gather(
    record: int, columns: int, count: int, sweep: int, point: int, lanes: int, block: int, prefetch_distance: int
) -> None:
    """Copy each column's values at ``lanes`` consecutive points into the record, with zeros in the other lanes."""
    for number in range(count):
        column, vector = column_at(columns, number), record + number * LANES
        stride = column.stride
        source = column.address + point * stride + block * column.block_stride + sweep * column.sweep_stride
        if lanes < LANES:
            for lane in range(LANES):
                put(vector + lane, get(source + lane * stride) if lane < lanes else 0.0)
        elif stride == 0:
            store(vector, spread(source))
        else:
            store(vector, load_strided(source, stride))
            # Between them, the columns of a matrix touch the cache lines of all the lanes.
            prefetch(source + (prefetch_distance + (3 * number & (LANES - 1))) * stride)


@routine
def scatter(record: int, columns: int, count: int, sweep: int, point: int, lanes: int, block: int) -> None:
    """Write a record's gradients to their columns: the adjoint of `gather`.

    A number that all lanes share gets their sum.
    """
    for number in range(count):
        column, vector = column_at(columns, number), record + number * LANES
        stride = column.stride
        target = column.address + point * stride + block * column.block_stride + sweep * column.sweep_stride
        if column.address == 0:
            continue
        if stride == 0:
            put(target, get(target) + total(load(vector)))
        else:
            for lane in range(LANES):
                if lane < lanes:
                    put(target + lane * stride, get(vector + lane))


@inlined
def _carry_of_order(path: int, steps: int, way: int, order: int) -> None:
    slot = order * LANES
    down, across = (slot, LANES) if way > 0 else (LANES, slot)
    source, step = (path, steps) if way > 0 else (path + LANES * slot, steps + LANES - 1)
    while steps <= step < steps + LANES:
        target = source + way * slot
        for row in range(order):
            state = load(target + row * LANES)
            for column in range(order):
                state += spread(step + row * down + column * across) * load(source + column * LANES)
            store(target + row * LANES, state)
        source, step = target, step + way


@routine
def _carry(path: int, steps: int, way: int, order: int) -> None:
    """Add to each slot of a path T times the slot before it, or if ``way`` is -1, Tᵀ times the slot after it."""
    # With a constant order the loops unroll.
    if order == 1:
        _carry_of_order(path, steps, way, 1)
    elif order == 2:
        _carry_of_order(path, steps, way, 2)
    elif order == 3:
        _carry_of_order(path, steps, way, 3)
    else:
        _carry_of_order(path, steps, way, order)


@routine
def _enter(path: int, source: int, places: int, shift: int, order: int) -> None:
    """Start a path: put each lane of ``source`` in the slot at its place + ``shift``, and zeros in the others."""
    keys = load(places) + splat(shift)
    for state in range(order):
        values = load(source + state * LANES)
        for slot in range(SLOTS):
            store(path + (slot * order + state) * LANES, where_equal(keys, slot, values))


@routine
def _enter_adjoint(source: int, path: int, places: int, shift: int, order: int) -> None:
    """Add to each lane of ``source`` the path's slot at its place + ``shift``."""
    keys = load(places) + splat(shift)
    for state in range(order):
        values = load(source + state * LANES)
        for slot in range(SLOTS):
            values += where_equal(keys, slot, load(path + (slot * order + state) * LANES))
        store(source + state * LANES, values)


@routine
def _add_overlaps(out: int, numbers: int, path: int, order: int) -> None:
    """Add Σ_a numbers[a, i]·path[i, a] to each row i of a tile. The path is given from its first point on."""
    for at in range(0, order * LANES, LANES):
        for row in range(LANES):
            target = out + row * LANES
            store(target, load(target) + spread(numbers + at + row) * load(path + row * order * LANES + at))


@routine
def _factors(channel: Channel, block: int, lanes: int, process: int, features: int) -> None:
    """Fill two tiles whose entrywise product is the covariance of the block's points with the lanes' points.

    If the lanes are the block's own points, only the upper triangle is made.
    """
    order, slot = channel.order, channel.order * LANES
    forwards = lanes + channel.paths
    clear(process, LANES * LANES)
    clear(features, LANES * LANES)
    _add_overlaps(process, block + channel.writes, forwards + (SLOTS + 1) * slot, order)
    if lanes != block:
        _add_overlaps(process, block + channel.reads, forwards + slot, order)
    block_features, lane_features = block + channel.features, lanes + channel.features
    add_product(features, features, 1.0, block_features, 1, LANES, lane_features, LANES, LANES, channel.rank)


@routine
def add_channel(plan: Plan, channel: Channel, block: int, lanes: int, process: int, features: int) -> None:
    """Add one channel's share of U, V and D to the record ``lanes``: that of the block, or of new points within it.

    A new point's write enters at the next point of the block, and its read at the one before.
    """
    order, slot = channel.order, channel.order * LANES
    forwards, places = lanes + channel.paths, lanes + plan.places
    backwards = forwards + SLOTS * slot
    _enter(forwards, lanes + channel.writes, places, 1, order)
    _enter(backwards, lanes + channel.reads, places, int(lanes == block), order)
    _carry(forwards, block + channel.steps, 1, order)
    _carry(backwards, block + channel.steps, -1, order)
    reads, writes, first_feature = lanes + plan.reads, lanes + plan.writes, lanes + channel.features
    for state in range(order):
        read, write = load(backwards + state * LANES), load(forwards + LANES * slot + state * LANES)
        row, feature = (channel.first + state * channel.stride) * LANES, first_feature
        end = feature + channel.rank * LANES
        while feature < end:
            store(reads + row, read * load(feature))
            store(writes + row, write * load(feature))
            row, feature = row + LANES, feature + LANES
    _factors(channel, block, lanes, process, features)
    diagonal = lanes + plan.diagonal
    for at in range(0, LANES * LANES, LANES):
        store(diagonal + at, load(diagonal + at) + load(process + at) * load(features + at))


@routine
def _overlaps_adjoint(path: int, numbers: int, seeds: int, order: int) -> None:
    """Add the gradient of `_add_overlaps` in its path, which is given from its first point on."""
    for state in range(order):
        for row in range(LANES):
            target = path + (row * order + state) * LANES
            store(target, load(target) + spread(numbers + state * LANES + row) * load(seeds + row * LANES))


@routine
def channel_adjoint(
    plan: Plan, channel: Channel, block: int, lanes: int, adjoint: int, process: int, features: int
) -> None:
    """Add to ``adjoint`` the gradients of `add_channel` in the lanes' features, reads and writes.

    ``adjoint`` holds the gradients in U, V and D. Afterwards the tile ``process`` holds the gradient in the features'
    tile of `_factors`, and the tile ``features`` holds that in the process's.
    """
    order, slot = channel.order, channel.order * LANES
    forwards, grad_forwards = lanes + channel.paths, adjoint + channel.paths
    backwards, grad_backwards = forwards + SLOTS * slot, grad_forwards + SLOTS * slot
    _factors(channel, block, lanes, process, features)
    grad_features, grad_process = process, features
    for at in range(0, LANES * LANES, LANES):
        store(grad_features + at, load(process + at) * load(adjoint + plan.diagonal + at))
        store(grad_process + at, load(features + at) * load(adjoint + plan.diagonal + at))

    clear(grad_forwards, 2 * SLOTS * slot)
    values, grad_values, end = lanes + channel.features, adjoint + channel.features, channel.rank * LANES
    for state in range(order):
        read, write = load(backwards + state * LANES), load(forwards + LANES * slot + state * LANES)
        row = adjoint + (channel.first + state * channel.stride) * LANES
        grad_reads, grad_writes, grad_read, grad_write = row + plan.reads, row + plan.writes, splat(0.0), splat(0.0)
        for at in range(0, end, LANES):
            grad_read += load(grad_reads + at) * load(values + at)
            grad_write += load(grad_writes + at) * load(values + at)
            store(
                grad_values + at, load(grad_values + at) + load(grad_reads + at) * read + load(grad_writes + at) * write
            )
        store(grad_backwards + state * LANES, grad_read)
        store(grad_forwards + LANES * slot + state * LANES, grad_write)
    add_combinations(grad_values, block + channel.features, grad_features, channel.rank)

    _overlaps_adjoint(grad_backwards + slot, block + channel.writes, grad_process, order)
    if lanes != block:
        _overlaps_adjoint(grad_forwards + slot, block + channel.reads, grad_process, order)
    _carry(grad_forwards, block + channel.steps, -1, order)
    _carry(grad_backwards, block + channel.steps, 1, order)
    _enter_adjoint(adjoint + channel.writes, grad_forwards, lanes + plan.places, 1, order)
    _enter_adjoint(adjoint + channel.reads, grad_backwards, lanes + plan.places, int(lanes == block), order)


@routine
def add_combinations(out: int, numbers: int, tile: int, count: int) -> None:
    """Add numbers·tile to ``out``. Unlike `add_product`, this writes exactly ``count`` rows."""
    for at in range(0, count * LANES, LANES):
        combination = load(out + at)
        for row in range(LANES):
            combination += spread(numbers + at + row) * load(tile + row * LANES)
        store(out + at, combination)


@routine
def steps_adjoint(channel: Channel, block: int, adjoint: int, grad_process: int) -> None:
    """Add the gradients in the transitions between points, and the rest of the gradient in the writes.

    This must follow `channel_adjoint` of the block's own points.
    """
    order, slot = channel.order, channel.order * LANES
    forwards, grad_forwards = block + channel.paths, adjoint + channel.paths
    backwards, grad_backwards = forwards + SLOTS * slot, grad_forwards + SLOTS * slot
    for row in range(order):
        grad_write = adjoint + channel.writes + row * LANES
        for point in range(LANES):
            after = (point + 1) * slot + row * LANES
            share = total(load(grad_process + point * LANES) * load(backwards + after))
            put(grad_write + point, get(grad_write + point) + share)
        for column in range(order):
            grad_entry = adjoint + channel.steps + row * slot + column * LANES
            for point in range(LANES):
                after, before = (point + 1) * slot + row * LANES, point * slot + column * LANES
                both = load(grad_forwards + after) * load(forwards + before)
                both += load(backwards + after) * load(grad_backwards + before)
                put(grad_entry + point, get(grad_entry + point) + total(both))
