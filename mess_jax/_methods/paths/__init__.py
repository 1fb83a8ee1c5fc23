"""Hamiltonian paths, around a fit to draws or around a Laplace fit."""
