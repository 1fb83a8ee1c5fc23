"""The objects behind `mess_jax.priors`."""
