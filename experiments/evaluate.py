"""Compares baselines and stored policies on the same days."""

from absl.flags import FlagValues

from experiments import cli, comparison, flag_groups, from_flags, runtime
from qboost_jax.errors import InputError
from qboost_jax.io import files
from qboost_jax.io.policies import load_policy
from qboost_jax.learning import methods
from qboost_jax.learning.policy import Policy
from qboost_jax.learning.study import Study
from qboost_jax.market.blocks import Layout

#: Taken from the policy's own training run, unless given.
_FORMAT = ("auction", "slots", "slot_weights")
_INHERITED = ("value_units", "budget_rule", "quality_dynamics", "eta", "xi", *_FORMAT)
_INHERITED_IF_GENERATED = ("bidders", "impressions", "advertisers", "train_days")


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.experiment(definer)
    definer.string("policy", None, "A trained policy, or the output folder of its run.")
    definer.boolean("write_log", False, "Writes each method's run as logs/METHOD.csv.")


def _inherit(flags: FlagValues, policy: Policy) -> None:
    generated = not (flags.log or policy.settings.get("log_digest"))
    given = {name for name in flags if flags[name].present}
    if given & set(_FORMAT):
        given |= set(_FORMAT)
    taken = {
        name: policy.settings[name]
        for name in (*_INHERITED, *(_INHERITED_IF_GENERATED if generated else ()))
        if name in policy.settings
        and name not in given
        and policy.settings[name] != flags[name].value
    }
    for name, value in taken.items():
        flags[name].value = value
    if taken:
        from_flags.say("from the policy: " + " ".join(f"--{k}={v}" for k, v in taken.items()))
    if flags.value_units != policy.settings["value_units"]:
        from_flags.say(f"warning: the policy was trained in {policy.settings['value_units']} units")


def run(flags: FlagValues) -> None:
    layout = Layout(flags.chunk, runtime.start_devices(flags))
    policy = None if flags.policy is None else load_policy(flags.policy)
    names = list(methods.BASELINES if flags.methods is None else dict.fromkeys(flags.methods))
    refit = False
    if policy is not None:
        _inherit(flags, policy)
        names = [name for name in names if name != policy.name]
        refit = bool(flags.frontier_floors) or flags.revenue_floor not in (
            None,
            policy.settings.get("revenue_floor"),
        )
    from_flags.check_early(flags)
    for name in names:
        if methods.parse(name).base in methods.TRAINED:
            raise InputError(
                f"{name} has to be trained: run `train --method={name}`, then give --policy"
            )
    if not names and policy is None:
        raise InputError("nothing to evaluate: give --methods or --policy")

    fits = refit or any(Study.is_fitted(name, flags.revenue_floor) for name in names)
    days = from_flags.days_of(flags, trains=fits, evaluates_all=True)
    experiment = from_flags.experiment_of(flags, days, layout)
    ready = {}
    if policy is not None:
        experiment.config["policy_digest"] = files.digest(policy.params)
        if refit:
            experiment.study.adopt(policy.name, policy.params)
            names.insert(0, policy.name)
        else:
            ready[policy.name] = policy.method

    with runtime.output("evaluate", flags, experiment.config) as folder:
        if not comparison.shown_again(runtime.folder_for("evaluate", flags, experiment.config)):
            comparison.compare(flags, experiment, folder, names, ready, flags.write_log)


JOB = cli.Job(__doc__, define, run)

if __name__ == "__main__":
    cli.launch(JOB)
