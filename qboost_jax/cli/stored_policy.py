"""`--policy` in the jobs that take one: its market's flags, and the methods beside it."""

from collections.abc import Sequence

from absl.flags import FlagValues

from qboost_jax.boosts import methods
from qboost_jax.cli.days import keep_dense
from qboost_jax.cli.from_flags import Experiment
from qboost_jax.cli.own_code import built_in, is_own
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.market.populations import names_in
from qboost_jax.serving.policy import Policy
from qboost_jax.storage.policies import load_policy
from qboost_jax.support import files

#: Taken from the policy's own training run, unless given.
_FORMAT = ("auction", "slots", "slot_weights")
_INHERITED = (
    "value_units", "budget_rule", "quality_dynamics", "eta", "xi", *_FORMAT, "value_noise",
    "value_bias", "forecast",
)  # fmt: skip
_INHERITED_IF_GENERATED = ("bidders", "train_days", "budget_factor")
_INHERITED_IN_ITS_MARKET = ("market", "impressions", "advertisers", "candidates")


def load(flags: FlagValues, more: Sequence[str] = ()) -> Policy | None:
    """The policy, if there is one. Its market's flags, and `more`, replace those not given."""
    if flags.policy is None:
        return None
    policy = load_policy(flags.policy)
    generated = not (flags.log or policy.settings.get("log_digest"))
    given = {name for name in flags if flags[name].present}
    if given & set(_FORMAT):
        given |= set(_FORMAT)
    names = [*_INHERITED, *(_INHERITED_IF_GENERATED if generated else ()), *more]
    if generated and (
        "market" not in given or flags.market == policy.settings.get("market", "auctionnet")
    ):
        names += _INHERITED_IN_ITS_MARKET
    inherited = {
        name: policy.settings[name] for name in names if name in policy.settings.keys() - given
    }
    if any(map(is_own, names_in(str(inherited.get("bidders", ""))))):
        say(
            f"warning: the policy was trained with the bidders {inherited.pop('bidders')!r}. "
            "A stored name never runs code, so the default bidders play; give --bidders for yours"
        )
    taken = {name: value for name, value in inherited.items() if value != flags[name].value}
    for name, value in inherited.items():
        flags[name].value = value
        flags[name].present = name in _INHERITED_IN_ITS_MARKET  # So that no default replaces it.
    keep_dense(flags, policy.settings)
    if taken:
        say("from the policy: " + " ".join(f"--{k}={v}" for k, v in taken.items()))
    if flags.value_units != policy.settings["value_units"]:
        say(f"warning: the policy was trained in {policy.settings['value_units']} units")
    return policy


def join(policy: Policy, experiment: Experiment, fits: bool) -> None:
    """Ties the run to the policy's weights. With `fits`, the study may build on them."""
    experiment.config["policy_digest"] = files.digest(policy.params)
    if fits:
        experiment.study.adopt(policy.name, policy.params)


def others(names: Sequence[str], policy: Policy | None) -> list[str]:
    """`names` without the policy's own. Refuses those that would need a network of their own."""
    listed = [name for name in dict.fromkeys(names) if policy is None or name != policy.name]
    for name in built_in(listed):
        borrows = policy is not None and methods.twin(name) == policy.name
        if methods.parse(name).base in methods.TRAINED and not borrows:
            raise InputError(
                f"{name} has to be trained: run `train --method={name}`, then give --policy"
            )
    return listed
