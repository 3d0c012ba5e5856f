"""Kernel packets: a Matérn covariance on sorted points as K = Φ·A⁻¹, where A and Φ are banded.

The method is that of Chen, Ding and Tuo (2022), "Kernel Packet: An Exact and Scalable Algorithm for Gaussian Process
Regression with Matérn Correlations". With q = ν + 1/2, a combination of the kernels at 2q + 1 neighbouring knots can
vanish outside those knots. That combination is a *packet*. Column j of A holds the coefficients of packet j, and column
j of Φ its values at the knots.

    route           when packets apply, and their cost
    solver          `PacketSolver`
    basis           A, Φ, the packets' values at any point, and estimates of the rounding error
    coefficients    the entries of A
    banded          banded matrices and their LU factorisation
"""
