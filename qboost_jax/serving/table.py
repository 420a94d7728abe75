"""A tick's offers as a few numbers for each campaign, for a server that only multiplies."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.auction.offers import AnyOffer
from qboost_jax.boosts.base import BoostMethod, Context, Lots
from qboost_jax.errors import InputError
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree

if TYPE_CHECKING:
    import pandas as pd

#: A further column, only where the score counts quality less than once.
QUALITY_WEIGHT = "quality_weight"


def check_linear(name: str, method: BoostMethod) -> None:
    if not method.is_linear:
        raise InputError(
            f"{name} is not linear in v and q: a campaign's offer depends on its rivals in each "
            "request, so no table can hold it. Serve it with `export`, or train qboost_robust"
        )


@in_float32
@jax.jit
def _rates(method: BoostMethod, state: Tree, context: Context) -> AnyOffer:
    """Each field of the offer, `[n, 2]`: for a unit of value, and for a unit of quality."""
    values = jnp.broadcast_to(jnp.float32([1, 0]), (len(context.budgets), 2))
    quality, zero = method.weighed(1 - values), jnp.int32(0)
    lots = Lots(values, quality, jnp.ones_like(values, bool), context.tick, zero, zero + 1)
    offer = method.step(method.params, state, context, lots)
    offer = offer._replace(boosts=offer.boosts + jnp.maximum(quality - (1 - values), 0))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, values.shape), offer)


def table_of(name: str, method: BoostMethod, state: Tree, context: Context) -> "pd.DataFrame":
    """See `Policy.table`."""
    import pandas as pd

    check_linear(name, method)
    rates = _rates(method, state, context)
    columns = {
        f"{field}_{of}": np.asarray(getattr(rates, field))[:, place]
        for field in rates._fields
        for place, of in enumerate("vq")
    }
    weight = np.float32(method.quality_weight * method.uses_quality)
    table = pd.DataFrame(columns | ({QUALITY_WEIGHT: weight} if weight < 1 else {}))
    return table.rename_axis("campaign")
