"""Numerical kernels that know nothing of queues.

Algebra
    `series` (power series of matrices), `gth` (inverses of M-matrices), `squaring` (powers,
    polynomials and exponentials of matrices), `fourier_mixture` (a very long sum of powers).
From a duration to numbers
    `uniformization` (its mixed Poisson weights), `stiff_uniformization` on a `dyadic_grid` (the
    same, over very many events), `transforms` and `filon` (its Laplace transform).
From a transform back to a law
    `laplace_inversion`, with the jumps and kinks set aside by `atoms`; and on a lattice,
    `pgf_inversion`.
"""
