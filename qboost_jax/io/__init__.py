"""The first home of `qboost_jax.logs`, kept for the programs that import it."""
