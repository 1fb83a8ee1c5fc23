"""The objects behind `mess_jax.likelihoods`."""
