"""Kalman filters: terms on one input with few states, in O(n) for a fixed number of states.

A Matérn process, an oscillator or a sum of them is the first component of a Gauss-Markov state (Hartikainen and Särkkä,
2010, "Kalman Filtering and Smoothing Solutions to Temporal Gaussian Process Regression Models"). A Kalman filter then
factorises the covariance, and a smoother gives the posterior. The steps are written on symbols, and `backends` compiles
them for each model. `route` says when each filter runs.

The fused filter is the quickest training step, and needs some noise:

    fused              `FusedSolver`: the likelihood and all its gradients, chunk by chunk
    bound              the same on a short series, as one launch that a plan keeps
    fused_steps        one step of the filter and of its adjoint
    parallel_filter    joins the chunks exactly

The square-root filter does every operation for Matérn terms, with any noise or none:

    square_root        `SquareRootSolver`: the Markov chain of the training points
    markov_chain       solves, products and roots of any Gauss-Markov chain
    markov_steps       one step of each of those recurrences
    posterior          the Rauch-Tung-Striebel smoother, at any new points
    smoother_steps     the smoother's formulas
    packets/           kernel packets: the same matrix as a ratio of banded ones
"""
