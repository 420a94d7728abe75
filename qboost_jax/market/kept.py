"""Packs each training day once, for all the networks that train on it."""

from qboost_jax.market.blocks import Layout, Packed, pack, stream
from qboost_jax.market.traffic import Day
from qboost_jax.support.threads import Memo

_MOST_ENTRIES = 500_000_000  # 2 GB: twenty of AuctionNet's full days.
_MOST_DAYS = 32  # A small day also keeps its padding, and its matches for several seeds.


class KeptDays:
    """A `Packer` for days of one source and size. It keeps the first and streams the rest."""

    def __init__(self) -> None:
        self._packed: Memo[Packed] = Memo()

    def __call__(self, day: Day, layout: Layout, turn: int) -> Packed:
        key = (day.name, None if day.in_random_order else turn)
        room = min(_MOST_DAYS, _MOST_ENTRIES // day.entries)
        if key not in self._packed.known and len(self._packed.known) >= room:
            return stream(day, layout, turn)
        return self._packed.get(key, lambda: pack(day, layout, turn))
