"""Plans an experiment, and then runs it many times on other days, for as long as the plan asks.

python examples/power_check.py runs/robust
"""

import functools
import sys
from typing import Any

import numpy as np
from scipy import stats

from qboost_jax.evaluation.launch.arms import METRICS
from qboost_jax.evaluation.launch.designs import DESIGNS
from qboost_jax.experiment.planning import SETTINGS, plan, set_up_test, trial_of
from qboost_jax.support.settings import Settings
from qboost_jax.support.threads import side_by_side

EXPERIMENTS = 4000


def main(policy: str, other_days: int = 400, **flags: Any) -> dict[tuple[str, str], float]:  # noqa: ANN401
    """By design and metric, the share of the experiments that find the true effect's sign."""

    def set_up(days: str) -> Any:  # noqa: ANN401
        return set_up_test(Settings(SETTINGS, {"policy": policy, "eval_days": days, **flags}))

    planned, live = plan(set_up("7001-7040")), set_up(f"8001-{8000 + other_days}")
    play = functools.partial(trial_of(live).day, designs=DESIGNS, draws=1)
    played, rng, found = side_by_side(play, live.days.evaluation, 2), np.random.default_rng(0), {}
    for design in DESIGNS:
        totals = np.array([day.designs[design][0] for day in played])
        treated, control = np.moveaxis(totals[..., : len(METRICS)] / totals[..., -1:], 1, 0)
        for metric, differences in zip(METRICS, (treated - control).T, strict=True):
            if (days := planned["designs"][design][metric]["days"]) is None:
                continue
            tests = stats.ttest_1samp(rng.choice(differences, (EXPERIMENTS, days)), 0, axis=1)
            is_right = tests.statistic * planned["launch"][metric]["mean"] > 0
            found[design, metric] = share = float(np.mean(is_right & (tests.pvalue < 0.05)))
            print(f"{design}, {metric}: {days} days find it in {share:.0%} of experiments")
    return found


if __name__ == "__main__":
    main(sys.argv[1])
