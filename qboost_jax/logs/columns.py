"""Works out where each of our columns is among a table's headings."""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from qboost_jax.errors import InputError
from qboost_jax.logs import dates, schema
from qboost_jax.logs.headings import DAYS
from qboost_jax.logs.schema import Options, key_of

#: A folder such as `quality=high` is more often a name than a column, so only these look there.
_IN_FOLDERS = (*schema.IDS, schema.TIME, schema.BUDGET, schema.CPA)


class Formula(NamedTuple):
    """One column, a constant, a product, or several columns joined. It is never run."""

    text: str
    headings: tuple[str, ...]
    factor: float = 1.0
    is_joined: bool = False

    @property
    def is_product(self) -> bool:
        several = len(self.headings) > 1 and not self.is_joined
        return several or (bool(self.headings) and self.factor != 1)


class Lacking(InputError):
    """A table lacks the columns `missing`. `advice` finds the words for that."""

    def __init__(
        self, source: str, headings: Sequence[str], missing: Sequence[str],
        found: Mapping[str, list[Formula]],
    ) -> None:  # fmt: skip
        super().__init__(f"{source} has no column {', '.join(missing)}")
        self.source, self.headings, self.missing, self.found = source, headings, missing, found


def _constant(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(text) if float(text) >= 0 else None
    return None


class _Headings:
    """A nested field may go by its last name, if it is beside the advertiser's."""

    def __init__(self, headings: Sequence[str], folders: Mapping[str, str], who: str) -> None:
        self.by_key: dict[str, list[str]] = {}
        for heading in headings:
            self.by_key.setdefault(key_of(heading), []).append(heading)
        who = who if key_of(who) in self.by_key else who.partition("+")[0]
        self.folders = {key_of(name): [name] for name in folders}
        keys = [k for k in self.by_key if k == key_of(who)] or [
            k for k in self.by_key if k.endswith(f".{key_of(who)}")
        ]
        parents = keys[0].split(".")[:-1] if len(keys) == 1 else []
        self.prefixes = ["", *(".".join(parents[:k]) + "." for k in range(len(parents), 0, -1))]

    def named(self, name: str, in_folders: bool) -> list[str]:
        found = (self.by_key.get(prefix + key_of(name)) for prefix in self.prefixes)
        return next(filter(None, found), self.folders.get(key_of(name), []) if in_folders else [])

    def formula(self, ours: str, theirs: str, in_folders: bool) -> list[Formula]:
        """Every way to read `theirs`. A heading that looks like a product is still a heading."""
        if found := self.named(theirs, in_folders):
            return [Formula(heading.strip(), (heading,)) for heading in found]
        if ours == schema.PERIOD and dates.written_date(theirs) == theirs:
            return [Formula(theirs, ())]
        if ours in (*schema.IDS, schema.AD, schema.TIME) and "+" in theirs:
            parts = [self.named(part, in_folders) for part in theirs.split("+")]
            if all(len(part) == 1 for part in parts):
                return [Formula(theirs, tuple(part[0] for part in parts), is_joined=True)]
        headings, factor = [], 1.0
        for part in theirs.split("*"):
            if (constant := _constant(part)) is not None:
                factor *= constant
            elif len(found := self.named(part, in_folders)) == 1:
                headings += found
            else:
                return []
        return [] if math.isnan(factor) else [Formula(theirs, tuple(headings), factor)]


@dataclasses.dataclass(frozen=True)
class Wanted:
    """The columns to read from a log.

    Attributes:
      elsewhere: those that a campaign table gives.
      optional: those that `columns` may name for that table's sake alone.
      spare: that table's other headings, for advice.
    """

    options: Options
    elsewhere: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    spare: tuple[str, ...] = ()
    takes_header: ClassVar[bool] = True  # Whether `--header` is about these tables.

    @property
    def _skipped(self) -> set[str]:
        """`floor=` leaves that column unread. Ads' IDs are read only where they are needed."""
        mapping = self.options.mapping
        unwanted = (x for x in (schema.BID, schema.QUALITY, *schema.RULES) if mapping.get(x) == "")
        ads = {schema.AD} - mapping.keys()
        return {
            *self.elsewhere,
            *unwanted,
            *ads,
            *(() if self.options.outcomes else schema.OUTCOMES),
        }

    @functools.cached_property
    def _theirs(self) -> dict[str, str]:
        """What to look for, by our names."""
        mapping = self.options.mapping
        # A heading that was mapped to one of our columns is not also the column of its own name.
        taken = {key_of(theirs) for theirs in mapping.values()}
        # Nor does a factor of the bid or of its weight count in the score a second time.
        factors = "*".join(mapping.get(x, "") for x in (schema.BID, schema.WEIGHT)).split("*")
        taken |= {*map(key_of, factors)} & {schema.QUALITY, key_of(schema.WEIGHT)}
        return {
            name: mapping.get(name, name)
            for name in schema.COLUMNS
            if name not in self._skipped and (name in mapping or key_of(name) not in taken)
        }

    def match(
        self, headings: Sequence[str], folders: Mapping[str, str]
    ) -> dict[str, list[Formula]]:
        """Those that are there, each with every way to read it."""
        wanted, mapping = self._theirs, self.options.mapping
        known = _Headings(headings, folders, wanted.get(schema.ADVERTISER, ""))
        found = {
            name: known.formula(name, theirs, name in mapping or name in _IN_FOLDERS)
            for name, theirs in wanted.items()
        }
        for name in self.optional:
            found[name] = found.get(name) or known.formula(name, name, in_folders=True)
        return {name: ways for name, ways in found.items() if ways}

    def count(self, headings: Sequence[str]) -> int:
        """How many of them these headings give."""
        return sum(bool(ways[0].headings) for ways in self.match(headings, {}).values())

    def locate(
        self, source: str, headings: Sequence[str], folders: Mapping[str, str]
    ) -> dict[str, Formula]:
        """Refuses a header that lacks a column, or repeats one."""
        if {"state", "action"} <= {key_of(heading) for heading in headings}:
            raise InputError(
                f"{source} is an rlData file, with one row per tick, not a log of impressions; "
                "give it to train_bidders as --rl_data"
            )
        found, mapping = self.match(headings, folders), self.options.mapping
        timed = schema.TIME in mapping or (
            schema.TIME in found and (self.options.sets_clock or schema.TICK not in found)
        )
        unused = (schema.PERIOD, schema.TICK) if timed else (schema.TIME,)
        required = (schema.TICK, schema.IMPRESSION, schema.ADVERTISER, schema.P_VALUE)
        needed = {*required, schema.BUDGET, schema.CPA, *mapping}
        needed -= {*unused, *self._skipped, *self.optional}
        if missing := [name for name in schema.COLUMNS if name in needed - set(found)]:
            raise Lacking(source, [*headings, *folders], missing, found)
        formulas = single(source, {n: ways for n, ways in found.items() if n not in unused})
        if not {heading for x in formulas.values() for heading in x.headings} & set(headings):
            raise InputError(f"{source}: --columns leaves none of its own columns to read")
        value = formulas[schema.P_VALUE]
        of_bid = key_of(schema.BID) in {key_of(h.rpartition(".")[2]) for h in value.headings}
        if of_bid and schema.BID not in mapping and values_are_money(formulas):
            formulas[schema.BID] = value
        return formulas


def single(source: str, found: Mapping[str, Sequence[Formula]]) -> dict[str, Formula]:
    """The one way to read each column."""
    for name, ways in found.items():
        if len(ways) > 1:
            raise InputError(f"{source} has {len(ways)} columns that could be {name}")
        if name in (*schema.IDS, schema.AD) and ways[0].is_product:
            raise InputError(f"columns: {name} is an ID, so it cannot be {ways[0].text!r}")
    return {name: ways[0] for name, ways in found.items()}


def values_are_money(formulas: Mapping[str, Formula]) -> bool:
    """With a CPA of 1 for everyone, a pValue is what the impression is worth."""
    return schema.CPA in formulas and formulas[schema.CPA][1:3] == ((), 1)


def values_are_bids(formulas: Mapping[str, Formula]) -> bool:
    made_of = set(formulas[schema.P_VALUE].headings)
    if schema.BID not in formulas:
        return key_of(schema.BID) in map(key_of, made_of)
    return bool(made_of) and made_of == set(formulas[schema.BID].headings)


@dataclasses.dataclass(frozen=True)
class WantedOfCampaigns(Wanted):
    """The columns to read from a campaign table."""

    takes_header: ClassVar[bool] = False

    def match(
        self, headings: Sequence[str], folders: Mapping[str, str]
    ) -> dict[str, list[Formula]]:
        known, mapping, found = _Headings(headings, folders, ""), self.options.mapping, {}
        for name in (schema.ADVERTISER, schema.PERIOD, *schema.TERMS):
            theirs = mapping.get(name, name)
            if name == schema.CPA and _constant(theirs) == 1:
                continue  # Values are money, and a CPA would multiply them.
            unnested = re.sub(r"(^|(?<=[*+]))([^\d.*+][^.*+]*\.)+", "", theirs)
            names = [theirs, unnested, name, *(DAYS if name == schema.PERIOD else ())]
            ways = (known.formula(name, each, in_folders=True) for each in names)
            # A constant is the log's to give, where this table does not.
            if columns := next((each for each in ways if each and each[0].headings), None):
                found[name] = columns
        return found

    def locate(
        self, source: str, headings: Sequence[str], folders: Mapping[str, str]
    ) -> dict[str, Formula]:
        found = self.match(headings, folders)
        needed = [schema.ADVERTISER]
        needed += [] if set(found) & set(schema.TERMS) else [schema.BUDGET, schema.CPA]
        if missing := [name for name in needed if name not in found]:
            raise Lacking(source, headings, missing, found)
        return single(source, found)
