"""Plays a frozen policy or method against other bidders, wrong estimates and other budgets."""

from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.cli import comparison, flag_groups, from_flags, runtime, stored_policy, stressing
from qboost_jax.cli.days import days_of
from qboost_jax.cli.devices import start_devices
from qboost_jax.cli.job import Job
from qboost_jax.cli.runtime import say
from qboost_jax.errors import InputError
from qboost_jax.evaluation.summary import REFERENCE
from qboost_jax.market.blocks import Layout

#: Rivals are then fitted as the policy was.
_FITTING = ("revenue_floor", "max_cost_rise", "max_reserve", "fit_days")


def define(flags: FlagValues) -> None:
    definer = flag_groups.Definer(flags)
    flag_groups.experiment(definer)
    flag_groups.policy(definer)


def run(flags: FlagValues) -> None:
    layout = Layout(flags.chunk, start_devices(flags))
    policy = stored_policy.load(flags, _FITTING)
    from_flags.check_early(flags)
    names = stored_policy.others([n for n in flags.methods or () if n != REFERENCE], policy)
    if not names and policy is None:
        raise InputError("nothing to stress: give --policy, or --methods other than no_boost")

    fits = comparison.any_fitted(flags, names)
    days = days_of(flags, trains=fits, evaluates_all=True)
    experiment = from_flags.experiment_of(flags, days, layout)
    chosen = {}
    if policy is not None:
        experiment.config["policy_digest"] = files.digest(policy.params)
        chosen[policy.name] = policy.method
        if fits:
            experiment.study.adopt(policy.name, policy.params)
    markets = stressing.markets_of(flags, experiment)
    finished = runtime.folder_for("stress", flags, experiment.config) / comparison.RESULTS

    with runtime.output("stress", flags, experiment.config) as folder:
        if finished.exists():
            say("this run is already finished")
            results = files.read_json(finished, *stressing.FIELDS)
        else:
            study, floor = experiment.study, flags.revenue_floor
            chosen |= {name: comparison.prepared(study, name, floor) for name in names}
            results = {
                **comparison.provenance(flags, experiment),
                **stressing.play(flags, experiment, markets, chosen, folder),
                "fits": comparison.fits_of(study, names, floor),
            }
            files.write_json(folder / comparison.RESULTS, results)
            comparison.warn_of_fits(results["fits"])
    stressing.show(results)


JOB = Job(__doc__, define, run)
