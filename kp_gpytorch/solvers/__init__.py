"""The linear algebra: float64 tensors in, float64 tensors out, and no GPyTorch.

Four modules define how every solve runs, and are best read in this order:

1. `problem`: a `Problem` is the matrix K(x, x) + noise.
2. `base`: a `Solver` multiplies by that matrix and solves with it, and a `Posterior` predicts.
3. `routes`: a `Route` stands for one kind of solver. It says whether that solver can do a `Job`, and at what cost.
4. `selection`: the table of all routes, and the policy that picks one. `plan` keeps its choice between training steps.

Most other modules and folders hold one algorithm with its route. `woodbury` is a short example.
"""
