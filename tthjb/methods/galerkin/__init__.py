"""The method of the paper: policy iteration on a Legendre Galerkin space."""
