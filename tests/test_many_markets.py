"""The script that measures and draws the share of the gap closed, market by market."""

import json

import helpers
import pytest

import qboost_jax as qb
from examples import many_markets
from examples.many_markets import BIDDERS, OURS, SHIPPED, UNMET
from qboost_jax.errors import InputError
from qboost_jax.learning.profile import usual_counts
from qboost_jax.learning.scenarios import FITTING


def made_up(gap=0.1, **closed_and_revenue):
    rows = {k: {"gap": gap, "closed": x, "revenue": y} for k, (x, y) in closed_and_revenue.items()}
    return dict.fromkeys(BIDDERS, rows)


def test_the_share_closed_is_that_of_a_plain_evaluation():
    small = {"impressions": helpers.SIZE, "eval_days": "501,502"}
    found = many_markets.measure("auctionnet", [SHIPPED], **small)
    assert set(found) == {*BIDDERS, *UNMET} and not set(UNMET) & set(FITTING)
    found = found["paced"][SHIPPED]
    policy = qb.shipped_policy(usual_counts(qb.AuctionNetDays(range(100), 20_000)))
    plain = qb.compare({"own": policy}, flagfile="robust", method=None, stress=False, **small)
    own, none = (plain.results["methods"][name] for name in ("own", "no_boost"))
    optimum = none["welfare"] / none["efficiency"]
    closed = (own["welfare"] - none["welfare"]) / (optimum - none["welfare"])
    assert found["closed"] == pytest.approx(closed, abs=0.01) and closed > 0.2
    assert found["revenue"] == pytest.approx(own["revenue"] / none["revenue"], abs=1e-3)


def test_it_measures_only_what_the_folder_lacks(monkeypatch, tmp_path):
    asked = []

    def measure(market, names):
        asked.append((market, *names))
        return made_up(**dict.fromkeys(names, (0.5, 1.0)))

    monkeypatch.setattr(many_markets, "measure", measure)
    many_markets.main(tmp_path, ["3"], [])
    many_markets.main(tmp_path, ["3", "a/shop.csv"], ["msvv"])
    assert asked == [("3", OURS, SHIPPED), ("3", "msvv"), ("a/shop.csv", OURS, SHIPPED, "msvv")]
    stored = json.loads((tmp_path / "markets.json").read_text())
    assert list(stored) == ["varied 3", "shop"] and len(stored["varied 3"]["paced"]) == 3
    assert (tmp_path / "markets.png").exists()
    with pytest.raises(InputError, match="would both be called shop"):
        many_markets.main(tmp_path, ["a/shop.csv", "b/shop.csv"])


def test_rivals_from_other_days_are_not_set_beside_the_stored_methods(monkeypatch, tmp_path):
    found = iter([made_up(**{OURS: (0.5, 1), SHIPPED: (0.4, 1)}), made_up(0.102, msvv=(0.6, 1))])
    monkeypatch.setattr(many_markets, "measure", lambda *_: next(found))
    many_markets.main(tmp_path, ["3"], [])
    before = (tmp_path / "markets.json").read_text()
    with pytest.raises(InputError, match="varied 3 from other days"):
        many_markets.main(tmp_path, ["3"], ["msvv"])
    assert (tmp_path / "markets.json").read_text() == before


def test_the_plot_shows_losses_missed_floors_and_the_best_rival():
    others = dict.fromkeys((SHIPPED, *many_markets.RIVALS), (0.1, 1))
    good = made_up(**others | {OURS: (0.8, 1), "resolve": (0.6, 1)})
    bad = made_up(**others | {OURS: (-0.2, 0.9), "msvv": (0.3, 1)})
    axes = many_markets.plot({"good": good, "bad": bad}).axes[0]
    ours, _, rival = axes.collections[-3:]
    assert ours.get_offsets()[:, 0].tolist() == [-20, 80] and axes.get_xlim()[0] < -20
    assert rival.get_offsets()[:, 0].tolist() == [30, 60]
    assert [(colour == 1).all() for colour in ours.get_facecolors()] == [True, False]
