"""Algorithm 1 in PyTorch, as fast as we could write it. It needs the optional `torch` extra.

It has what made ours fast: chunks, features on the leading axis, cheap dropout masks, and a
backward pass over only the entries that have a gradient.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.nn import functional

from qboost_jax.cli.benchmarks.problem import DROPOUT, LEARNING_RATE, TAU, C, Problem, make_problem
from qboost_jax.market.traffic import Day
from qboost_jax.support.threads import ahead

_Masks = Sequence[torch.Tensor | None]


def _scores(
    raw: torch.Tensor, order: torch.Tensor, worth: torch.Tensor, base: torch.Tensor
) -> torch.Tensor:
    """`base` plus Algorithm 2's running maximum. All but `raw` are in ascending order of worth."""
    residual = raw.view(order.shape).gather(1, order[:, 1:])
    return base + torch.cat([-C * worth[:, :1], residual], 1).cummax(1).values


class Trainer:
    """The same network, projection, loss, optimiser and auctions as ours.

    Args:
      chunk: impressions at a time.
      sampled: how many of a tick's impressions carry gradient; 0 means all.
    """

    def __init__(
        self, layers: Sequence[tuple[np.ndarray, np.ndarray]], chunk: int, sampled: int = 0
    ) -> None:
        self.chunk, self.sampled, self.bits = chunk, sampled, np.random.SFC64(0)
        self.layers = [[torch.tensor(x, requires_grad=True) for x in layer] for layer in layers]
        self.parameters = [x for layer in self.layers for x in layer]
        self.optimiser = torch.optim.Adam(self.parameters, LEARNING_RATE, fused=True)

    def _masks(self, entries: int) -> _Masks:
        """From 16 random bits a unit. `torch.nn.Dropout` takes longer than all the rest."""

        def kept(units: int) -> torch.Tensor:
            bits = torch.from_numpy(self.bits.random_raw(units * entries // 4).view(np.int16))
            return (bits >= round((DROPOUT - 0.5) * 2**16)).view(units, entries).view(torch.uint8)

        return [kept(len(kernel)) for kernel, _ in self.layers[:-1]]

    def _first_layer(self, features: torch.Tensor) -> torch.Tensor:
        kernel, bias = self.layers[0]
        return torch.addmm(bias[:, None], kernel, features).relu_()

    def _other_layers(self, x: torch.Tensor, masks: _Masks) -> torch.Tensor:
        for (kernel, bias), mask in zip(self.layers[1:], masks, strict=True):
            if mask is not None:
                x, kernel = x * mask, kernel / (1 - DROPOUT)
            x = torch.addmm(bias[:, None], kernel, x)
            x = x.relu_() if len(x) > 1 else functional.softplus(x[0]) + 0.01
        return x

    def gradients(self, tick: Problem, dropout: bool = True) -> tuple[float, np.ndarray]:
        """Fills in the gradient of the relative loss. Returns that loss, and everyone's spend."""
        self.optimiser.zero_grad()
        values, quality, bids, budget_left, time = map(torch.from_numpy, tick)
        means, scale = (values.mean(), quality.mean()), float(bids.mean() + quality.mean())
        soft, best, spend = 0.0, 0.0, torch.zeros(values.shape[1])
        for start in range(0, len(values), self.chunk):
            v, q, b = (x[start : start + self.chunk] for x in (values, quality, bids))
            centred = [(x - mean) / sum(means) for x, mean in zip((v, q), means, strict=True)]
            features = torch.stack(torch.broadcast_tensors(*centred, budget_left, time)).flatten(1)
            worth, order = (v + q).sort(dim=1, stable=True)
            ranked_bids = b.gather(1, order)
            base = ranked_bids + q.gather(1, order) + C * worth

            with torch.no_grad():
                hidden = self._first_layer(features)
                raw = self._other_layers(hidden, (None, None))
                top, places = _scores(scale * raw, order, worth, base).topk(2, dim=1)
                price = ranked_bids.gather(1, places[:, :1])[:, 0] - top[:, 0] + top[:, 1]
                spend.index_add_(0, order.gather(1, places[:, :1])[:, 0], price.clamp(min=0))
                if self.sampled and start >= self.sampled:
                    continue
                count = min(self.sampled or len(v), len(v))
                hidden = hidden[:, : count * v.shape[1]]
                masks = self._masks(hidden.shape[1]) if dropout else (None, None)
                raw = self._other_layers(hidden, masks)
            logits = _scores(
                scale * raw.requires_grad_(), order[:count], worth[:count], base[:count]
            )
            welfare = (torch.softmax(logits / (TAU * scale), dim=1) * worth[:count]).sum()
            (cotangent,) = torch.autograd.grad(welfare, raw)
            live = cotangent.nonzero()[:, 0]
            own = [mask if mask is None else mask.index_select(1, live) for mask in masks]
            again = self._other_layers(self._first_layer(features.index_select(1, live)), own)
            again.backward(cotangent[live])
            soft, best = soft + welfare.item(), best + worth[:count, -1].sum().item()
        for parameter in self.parameters:
            parameter.grad /= -best
        return 1 - soft / best, spend.numpy()

    def step(self, tick: Problem) -> np.ndarray:
        """One update; returns each advertiser's spend in the tick."""
        spend = self.gradients(tick)[1]
        self.optimiser.step()
        return spend

    def day(self, day: Day) -> None:
        """A training day, with the paper's simple budget rule and static quality."""
        rng, budgets = np.random.default_rng(0), day.advertisers.budgets
        remaining = budgets.copy()

        def problems() -> Iterator[Problem]:
            for number, tick in enumerate(day.ticks()):
                if len(tick.p_values):
                    time = number / len(day.counts)
                    yield make_problem(tick.p_values, day.advertisers.cpas, rng, time)

        for problem in ahead(problems()):
            bids, left = problem.bids * (remaining >= 0.1 * day.size), remaining / budgets
            remaining -= self.step(problem._replace(bids=bids, budget_left=left.astype(np.float32)))
