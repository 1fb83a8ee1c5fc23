"""Tools that several fits of the posterior share: modes, subspaces and tempering."""
