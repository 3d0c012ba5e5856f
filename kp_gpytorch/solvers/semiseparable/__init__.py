"""Semiseparable Cholesky: terms along one column with many states, in O(n·states²).

Sorted by time, such a covariance has low rank between any earlier and any later points. Its Cholesky factor then has
the same structure, and follows from a recurrence on one small matrix. This is the method of celerite (Foreman-Mackey,
Agol, Ambikasaran and Angus, 2017, "Fast and Scalable Gaussian Process Modeling with Applications to Astronomical Time
Series"), taken a block of points at a time. Start with `matrix` and `cholesky`.

    route           when the solver applies, and the cost of each path
    batch_route     the same for the compiled path on a whole batch
    expanded        rewrites kernels such as the RBF as sums of semiseparable terms
    groups          sorts the members of a batch into groups of like cost, and folds seasons on a lattice
    grouped         solves a batch a group at a time
    solver          `SemiseparableSolver`, which sends each operation down one of the next two
    recurrence/     the compiled path: numba loops on the CPU. `op.method` is then "recurrence"
    torch_path      the torch path: any device and any derivative. Alone, `op.method` is "blocks"

The torch path is made of:

    matrix          the form of a semiseparable matrix, and linear recurrences over its blocks
    series          the covariance of sorted points in that form
    cholesky        the factorisation
    block_solver    solves, determinants and roots from the factors
    likelihood      the marginal likelihood, with its hand-written adjoint
    posterior       means, variances and joint covariances at new points
    new_points      groups new points by the block in which they fall
"""
