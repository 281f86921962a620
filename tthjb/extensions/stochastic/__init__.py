"""Laws, simulations and optima for problems with noise or a finite horizon."""
