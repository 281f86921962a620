"""The trajectory method: a tensor train that is fitted along runs, or else a neural network."""
