"""See `qboost_jax.logs.schema`."""

from qboost_jax.logs.schema import Options

__all__ = ["Options"]
