"""Algorithm 1 in vectorised PyTorch, as a yardstick. It needs the optional `torch` extra."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from qboost_jax.cli.benchmarks.problem import DROPOUT, LEARNING_RATE, TAU, C, Problem, make_problem
from qboost_jax.market.traffic import Day


class Trainer:
    """The same network, projection, loss and optimiser as ours."""

    def __init__(self, layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self.linears = [nn.Linear(*kernel.shape[::-1]) for kernel, _ in layers]
        for linear, (kernel, bias) in zip(self.linears, layers, strict=True):
            linear.load_state_dict({"weight": torch.tensor(kernel), "bias": torch.tensor(bias)})
        *hidden, last = self.linears
        stages = [
            part
            for linear in hidden
            for part in (linear, nn.ReLU(inplace=True), nn.Dropout(DROPOUT))
        ]
        self.network = nn.Sequential(*stages, last, nn.Softplus())
        self.optimiser = torch.optim.Adam(self.network.parameters(), LEARNING_RATE)

    def loss(self, tick: Problem) -> tuple[torch.Tensor, torch.Tensor]:
        """The relative soft-max loss, and the auctions' scores."""
        values, quality, bids, budget_left, time = map(torch.from_numpy, tick)
        worth, scale = values + quality, bids.mean() + quality.mean()
        centred = [(x - x.mean()) / worth.mean() for x in (values, quality)]
        features = torch.stack(torch.broadcast_tensors(*centred, budget_left, time), dim=-1)
        raw = C * worth + scale * (self.network(features)[..., 0] + 0.01)

        ranked_worth, order = worth.sort(dim=1, stable=True)
        ranked = nn.functional.pad(raw.gather(1, order[:, 1:]), (1, 0))
        lifted = C * ranked_worth + (ranked - C * ranked_worth).cummax(dim=1).values
        scores = bids + quality + torch.zeros_like(raw).scatter(1, order, lifted)
        soft = (torch.softmax(scores / (TAU * scale), dim=1) * worth).sum()
        return 1 - soft / worth.amax(dim=1).sum(), scores.detach()

    def step(self, tick: Problem) -> np.ndarray:
        """One update; returns each advertiser's spend in the tick."""
        self.optimiser.zero_grad()
        loss, scores = self.loss(tick)
        loss.backward()
        self.optimiser.step()
        top, places = scores.topk(2, dim=1)
        bid = torch.from_numpy(tick.bids).gather(1, places[:, :1])[:, 0]
        price = (bid - top[:, 0] + top[:, 1]).clamp(min=0)
        return torch.bincount(places[:, 0], price, scores.shape[1]).numpy()

    def day(self, day: Day) -> None:
        """A training day, with the paper's simple budget rule and static quality."""
        rng, budgets = np.random.default_rng(0), day.advertisers.budgets
        remaining = budgets.copy()
        for number, tick in enumerate(day.ticks()):
            cpas = day.advertisers.cpas * (remaining >= 0.1 * day.size)
            problem = make_problem(tick.p_values, cpas, rng, number / len(day.counts))
            remaining -= self.step(
                problem._replace(budget_left=(remaining / budgets).astype(np.float32))
            )
