"""Packs each training day once, for all the networks that train on it."""

import collections
import threading

from qboost_jax.market.blocks import Layout, Packed, pack, stream
from qboost_jax.market.traffic import Day
from qboost_jax.support.threads import Memo

_MOST_ENTRIES = 500_000_000  # 2 GB: twenty of AuctionNet's full days.
_MOST_DAYS = 32  # A small day also keeps its padding, and its matches for several seeds.
_MOST_AHEAD = 64_000_000  # Entries. With their padding and matches, they take 0.8 GB.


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


class SharedDays:
    """A `Packer` for small days that several networks train on at once, each at its own pace.

    It holds a day from its first reader until its last, as far as there is room.
    """

    def __init__(self, readers: int) -> None:
        self._readers, self._lock = readers, threading.Lock()
        self._reads = collections.Counter[int]()
        self._held: dict[int, Memo[Packed]] = {}

    def __call__(self, day: Day, layout: Layout, turn: int) -> Packed:
        with self._lock:
            self._reads[turn] += 1
            held = self._held.get(turn, Memo())
            if self._reads[turn] >= self._readers:
                self._held.pop(turn, None)
            elif len(self._held) * day.entries < _MOST_AHEAD:
                self._held[turn] = held
        return held.get(turn, lambda: pack(day, layout, turn))
