"""What the title of a column means, however it is spelt."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from sparsegain.envs.readers.phrases import listed, nearest
from sparsegain.envs.readers.text.decoding import to_number
from sparsegain.errors import InputError

_UNIT = re.compile(r"(?<=\S)\s*(?:\([^()]*\)|\[[^\[\]]*\])\s*$")
_NO_UNIT = re.compile(r"|[-–1]|pu|perunit|rel(?:ative)?|fraction|share|std|sd|sigma|σ|optional")
_SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "‰": 0.001, "permille": 0.001}
# Products of SI units without a prefix, such as kg·m² or pu·s/rad.
_COHERENT = re.compile(r"1?(?:[*·/()]*(?:sec|s|kg|m|n|j|w|rad|pu)(?:\^?-?[12]|²)?\)?){1,5}")
_TIME = re.compile(
    r"(?:local|utc|sample|elapsed|sim|simulation|relative|unix|epoch)?"
    r"(?:t|ts|time|times|timestamp|date|datetime|dateandtime|datum|zeit|uhrzeit|zeitstempel"
    r"|datumzeit|datumuhrzeit|temps|heure|tiempo|fecha|hora|tijd|elapsed|epoch|seconds|minutes)"
    r"(?:in)?(?:s|sec|secs|seconds|ms|us|ns|min|minutes|h|hr|hours|days|utc|local)?"
)
_COUNTER = re.compile(r"k|(?:time)?step|sample|tick|iteration|scan|(?:sample|step)(?:no|number)")


def folded(name: str) -> str:
    """A name in lower case and without punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def bare(title: str) -> str:
    """A folded title without the unit in brackets at its end."""
    return folded(_UNIT.sub("", title))


def unit_of(title: str) -> str:
    """The unit at the end of a title: what is in brackets, or a bare sign such as %."""
    if found := _UNIT.search(title):
        return found[0].strip()[1:-1].strip()
    return "".join(re.findall("[%‰]", title))


def unit_factor(title: str, *, share: bool = False, synonyms: Iterable[str] = ()) -> float:
    """What the unit in a title multiplies the figures by. One that cannot be applied is refused.

    A ``share`` may be in percent. Any other figure is taken as it stands, so its unit may have no
    prefix or factor. The brackets may also hold one of the figure's ``synonyms``.
    """
    unit = unit_of(title)
    word = re.sub(r"^in |[\s.]", "", unit.casefold())
    if _NO_UNIT.fullmatch(word) or (folded(unit) or unit) in map(folded, synonyms):
        return 1.0
    if share and word in _SHARES:
        return _SHARES[word]
    if not share and _COHERENT.fullmatch(word) and word != "ms":
        return 1.0
    wanted = "a share, such as 0.1, or in %" if share else "in the units of the model"
    raise InputError(
        f"the unit of the column {title!r} cannot be applied; give its figures {'as ' * share}"
        f"{wanted}, and take {unit!r} out of the title"
    )


def is_time(title: str) -> bool:
    return bool(_TIME.fullmatch(bare(title)))


def is_counter(title: str) -> bool:
    """Whether a title is that of a column that numbers the samples."""
    return bool(_COUNTER.fullmatch(bare(title)))


def titled(header: Sequence[str], name: str) -> list[int]:
    """The columns of that name: as it is, else in any case, else without punctuation or unit."""
    for form in (str.strip, str.casefold, folded):
        if form(name) and (found := [i for i, x in enumerate(header) if form(x) == form(name)]):
            return found
    return [i for i, title in enumerate(header) if bare(title) == folded(name) != ""]


def count_titles(cells: Sequence[str], names: Sequence[str]) -> int:
    """How many of these names a row has as titles."""
    words = [cell for cell in cells if cell and to_number(cell) is None]
    titles = {form(word) or word for word in words for form in (folded, bare)}
    return sum((folded(name) or name) in titles for name in names) if titles else 0


def title_test(names: Sequence[str]) -> Callable[[list[str]], int]:
    """A count of the titles among these names, in a row of several cells. Numbers are no titles."""
    words = [name for name in names if not name.isdecimal()]
    return lambda cells: count_titles(cells, words) if len(cells) > 1 else 0


def find_column(header: Sequence[str], width: int, name: str, option: str) -> int:
    """The column that an option names, by its title or else by its number from 1."""
    found = titled(header, name)
    if len(found) > 1:
        raise InputError(
            f"{option}: columns {listed([i + 1 for i in found])} are all called {name!r}; "
            "give the number of the one that is meant"
        )
    if found:
        return found[0]
    if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= width:
        return int(name) - 1
    if name.isdecimal() or not any(header):
        raise InputError(f"{option}: it has no column {name!r}; their numbers are 1 to {width}")
    raise InputError(f"{option}: it has no column {name!r}; {nearest(name, filter(None, header))}")


def option_names(given: object, option: str) -> list[str]:
    """The names in "A,B" or in a list. A name with a comma goes in double quotes."""
    if isinstance(given, str):
        items = [a or b for a, b in re.findall(r'\s*(?:"([^"]*)"\s*|([^,]*))(?:,|$)', given)[:-1]]
    else:
        items = list(given) if isinstance(given, Iterable) else [given]
    names = [unicodedata.normalize("NFC", str(item)).strip() for item in items]
    if not names or not all(names):
        raise InputError(f"{option} needs names or numbers of columns, not {given!r}")
    return names
