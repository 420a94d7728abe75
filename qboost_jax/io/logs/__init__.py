"""See `qboost_jax.logs`."""
