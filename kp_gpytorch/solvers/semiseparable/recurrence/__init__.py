"""The compiled path of the semiseparable solver: the recurrence of `semiseparable.cholesky` as numba loops on the CPU.

The number of states is known only at run time, so one compilation serves every model. These modules import numba, so
the package loads them only when it first builds a compiled path. From the top down:

    compiled_path     the operations that `SemiseparableSolver` calls
    autograd          the likelihood and solves as autograd functions
    smoother          posterior means and variances, with gradients in the new points
    sweeps            whole passes along a series, from one end or from both
    generators        the tensors that the loops read
    families          like terms, which are evaluated together
    harmonics         the features of periodic kernels, compiled
    tables, plan      the memory of the loops, and the tables of sizes and addresses that describe it

and the compiled code, which works on addresses:

    loops             the entry points: one range of blocks at a time
    elimination       one block of the factorisation, and of its adjoint
    new_points        the posterior within one block, and its adjoint
    block_assembly    a block's D, U and V from its points, and the adjoint of that
    tiles             small matrix products
"""
