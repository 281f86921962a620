"""Sections 2 and 3 of Dolgov, Kalise and Kunisch: the HJB equation, solved by tensor trains.

The method needs only `tthjb.tensor`. Read it in this order, beside the paper:

    file           the paper                                holds
    penalty.py     eqs. (2.7) to (2.9)                      the control penalty, and its optimal u
    equation.py    eqs. (2.1) to (2.6)                      f, g and l, and the HJB equation
    basis.py       eqs. (3.1) and (3.2)                     Legendre polynomials
    space.py       eq. (3.12)                               their products, and Gauss quadrature
    assembly.py    eqs. (3.13) to (3.15), and (3.17)        the matrices of f·D and g·D
    policy.py      Algorithm 3.2, lines 4 and 5; (3.18)     the control's share of A[u] and b[u]
    system.py      eqs. (3.3) and (3.25)                    A[u] and b[u], and the shifted system
    algorithm.py   Algorithm 3.2                            policy iteration

In `tthjb.tensor`, train.py is eq. (3.4), cross.py is Algorithm 3.1, and amen.py is eqs. (3.19) to
(3.24), which are lines 6 to 11 of Algorithm 3.2.

Whatever serves only for speed is marked as not in the paper.

Two things differ from the paper's notation. The box is (-1, 1)^d and γ is 1, which any problem
becomes once x and u are scaled. And A and b have the opposite sign to eq. (3.3), which puts the
eigenvalues of A in the right half plane, where eq. (3.25) needs them.
"""
