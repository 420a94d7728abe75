"""Which of the files in a folder, an archive or a glob are the log. The rest are named."""

import contextlib
import glob
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath

from qboost_jax.errors import InputError
from qboost_jax.logs.notes import Notes, some

#: What follows a file's own ending once it is packed or rotated, as in `bids.log.2.gz`.
_AFTER_ENDING = r"(\.(gz|bz2|xz|zstd?|lz4)|[.-][0-9][0-9_-]*)+$"
#: The first of these kinds that is there is the log. The later ones as often lie beside it.
_KINDS = (
    r"csv|tsv|psv|txt|zip|parquet|pq|orc|feather|arrows?|ipc",
    r"jsonl?|ndjson",
    r"|log",
)
_PACKED = r".*\.(gz|bz2|xz|zstd?|lz4)"
#: What tools leave behind, and which holds no rows.
_LITTER = re.compile(
    r"_SUCCESS|_(common_)?metadata|\..*\.crc|\.DS_Store|Thumbs\.db|__MACOSX|\.git|lost\+found"
    r"|\.partial-.*"
)
#: As Spark, Hive and Arrow have it; and what only describes the data.
_ASIDE = re.compile(r"(?i)([._]|~\$)[^=]*")
_ABOUT = re.compile(r"(?i).*readme.*|licen[sc]e(\..*)?|.*manifest(\.json)?|.*-manifest\.csv")
_MANIFEST = r"manifest(\.json)?$"
_NAMED = 200  # Files at most, in one note.


def natural_order(text: str) -> list[tuple[int, int, str]]:
    """A sort key that puts `period-9` before `period-10`."""
    parts = re.findall(r"[0-9]+|[^0-9]+", text)
    return [
        (0, len(p.lstrip("0")), p.lstrip("0")) if p[0] in "0123456789" else (1, 0, p) for p in parts
    ]


def walk(
    folder: Path, is_one: Callable[[Path], bool], above: tuple[Path, ...] = ()
) -> Iterator[Path]:
    """The files under `folder`, through links too. A folder that `is_one` counts as a file."""
    if (real := folder.resolve()) in above:
        return
    for path in folder.iterdir():
        if _LITTER.fullmatch(path.name):
            continue
        if not path.exists() and not _ASIDE.fullmatch(path.name):
            raise InputError(f"{path} is a link that leads nowhere; mend or remove it")
        if not path.is_dir() or is_one(path):
            yield path
        elif os.access(path, os.R_OK | os.X_OK) or not _ASIDE.fullmatch(path.name):
            yield from walk(path, is_one, (*above, real))


def _in_view(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """Those that are no litter, in order, and those of them that are not set aside."""
    parts = {name: PurePath(name).parts for name in sorted(names, key=natural_order)}
    kept = [name for name in parts if not any(map(_LITTER.fullmatch, parts[name]))]
    data = [n for n in kept if not _ABOUT.fullmatch(parts[n][-1]) and "_temporary" not in parts[n]]
    return kept, [name for name in data if not any(map(_ASIDE.fullmatch, parts[name]))] or data


def _ending(name: str) -> str:
    return PurePath(re.sub(_AFTER_ENDING, "", PurePath(name).name.lower()) or "_").suffix[1:]


def _of_first_kind(names: Sequence[str]) -> list[str]:
    endings = {name: _ending(name) for name in names}
    found = [{x for x in endings.values() if re.fullmatch(kind, x)} for kind in _KINDS]
    # A packed file vouches for its ending, also where the newest of its kind is still plain.
    found[0] |= {x for name, x in endings.items() if re.fullmatch(_PACKED, name.lower())} - found[1]
    chosen = next(filter(None, found), set())
    return [name for name in names if endings[name] in chosen]


def _note_skipped(where: object, skipped: Sequence[str], notes: Notes) -> None:
    if skipped:
        notes.add(
            f"in {where}, {some(skipped, _NAMED)} not read; name such a file in --log to read it"
        )


def listed_by(manifest: Path) -> list[Path] | None:
    """The files beside a manifest of Redshift's UNLOAD that it lists. None for any other file."""
    urls = None
    if re.search(_MANIFEST, manifest.name):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            urls = [str(entry["url"]) for entry in json.loads(manifest.read_bytes())["entries"]]
    if urls is None:
        return None
    paths = []
    for url in urls:
        parts = [part for part in url.split("/") if part not in ("", "..")]
        here = (manifest.parent.joinpath(*parts[k:]) for k in range(len(parts)))
        if (path := next(filter(Path.is_file, here), None)) is None:
            raise InputError(f"{manifest} lists {url}, which is not beside it; copy that file too")
        paths.append(path)
    return paths


def chosen(
    where: Path, names: Iterable[str], notes: Notes, sure: Collection[str] = ()
) -> list[str]:
    """Of the `names` in a folder or an archive. Those in `sure` are tables whatever they end in."""
    every, in_view = _in_view(names)
    found = {*_of_first_kind([name for name in in_view if name not in sure])}
    found |= set(in_view) & set(sure)
    manifests = {n: paths for n in every if (paths := listed_by(where / n)) is not None}
    prefixes = tuple(re.sub(_MANIFEST, "", name) for name in manifests)
    found = {name for name in found if not name.startswith(prefixes)}
    found |= {str(path.relative_to(where)) for paths in manifests.values() for path in paths}
    _note_skipped(where, [n for n in every if n not in found and n not in manifests], notes)
    return sorted(found, key=natural_order)


def matching(pattern: Path, notes: Notes) -> list[Path]:
    """What a glob finds. The part of it that exists is no pattern, even if it has brackets."""
    root = next(parent for parent in pattern.parents if parent.is_dir())
    rest = str(pattern.relative_to(root))
    every, in_view = _in_view(glob.glob(rest, root_dir=root, recursive=True))
    found = {*in_view, *(name for name in every if listed_by(root / name) is not None)} or {*every}
    _note_skipped(pattern, [name for name in every if name not in found], notes)
    return [root / name for name in every if name in found]
