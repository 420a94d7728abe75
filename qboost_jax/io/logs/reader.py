"""See `qboost_jax.logs.reader`."""

from qboost_jax.logs.reader import Log, read_log

__all__ = ["Log", "read_log"]
