"""The settings that a stored policy passes on to a run that does not give them."""

import logging

from qboost_jax import compat
from qboost_jax.experiment.settings import market_in
from qboost_jax.learning.methods import RECIPES
from qboost_jax.market.populations import NAMES, names_in
from qboost_jax.serving.policy import Policy
from qboost_jax.support.settings import Passed, Settings

_log = logging.getLogger(__name__)

#: Settings that can name a user's code, and the names in them that are ours.
_OURS = {"bidders": NAMES, "baseline": RECIPES}


def inherit(settings: Settings, policy: Policy, stresses: bool) -> Settings:
    trained = policy.settings
    generated = not (settings.log or trained.get("log_digest"))
    is_its_market = market_in({**trained, **settings.given}) == market_in(trained)
    passed = {
        Passed.ALWAYS: True,
        Passed.IF_GENERATED: generated,
        Passed.IN_ITS_MARKET: generated and is_its_market,
        Passed.TO_STRESS: stresses,
        None: False,
    }
    given = {settings.declared[name].together or name for name in settings.given}
    inherited = {
        name: trained[name]
        for name, each in settings.declared.items()
        if passed[each.passed_on] and name in trained and (each.together or name) not in given
    }
    for name in _OURS.keys() & inherited.keys():
        if any(x.removesuffix("_v") not in _OURS[name] for x in names_in(str(inherited[name]))):
            _log.warning(
                "the policy was trained with the %s %r. A stored name never runs code, so this "
                "run has the default; give --%s for yours", name, inherited.pop(name), name,
            )  # fmt: skip
    if taken := [f"--{k}={x}" for k, x in inherited.items() if x != settings.stored(k)]:
        _log.info("from the policy: %s", " ".join(taken))
    return compat.keeping_dense(settings.replace(**inherited), trained)
