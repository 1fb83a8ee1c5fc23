"""A latent field that pseudo-observations whiten, and its hyperparameters."""
