"""Match the names a user typed to the headers of a file."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from spark_qrsub.errors import InputError
from spark_qrsub.readers.request import Needs

PADDING = " \t\r\n\x00\x1a\xa0\u200b\u202f\u3000\ufeff"
"""What exports leave around a value: spaces of any width, NUL, Ctrl-Z, a byte-order mark."""

_LISTED = 12


def fold(name: str) -> str:
    """A name without its padding, letter case or way of storing accents."""
    return unicodedata.normalize("NFC", name.strip(PADDING)).casefold()


def match_columns(
    header: Sequence[str], needs: Needs, source: str, notes: list[str]
) -> dict[str, int]:
    """The name of each column to return, with its position in `header`, in the file's order."""
    folded = [fold(title) for title in header]
    found: dict[str, int] = {}
    for name in needs.names:
        exact = [i for i, title in enumerate(header) if title == name]
        places = exact or [i for i, title in enumerate(folded) if title == fold(name)]
        if len(places) > 1:
            twins = " and ".join(f"{header[i]!r} (column {i + 1})" for i in places[:_LISTED])
            raise InputError(f"{name!r} could be {twins} of {source}. Rename all but one.")
        if places:
            found[name] = places[0]
        elif name not in needs.optional:
            raise _absent(name, header, source)
    loose = [f"{header[i]!r} as {n!r}" for n, i in found.items() if header[i].strip(PADDING) != n]
    if loose:
        notes.append(f"Headers matched ignoring letter case: {', '.join(loose)}.")
    if needs.keep_rest:
        _add_the_rest(header, found)
    return dict(sorted(found.items(), key=lambda item: item[1]))


def listing(names: Iterable[str]) -> str:
    """The first few names, quoted, for a message."""
    shown = [quote(name) for name in names]
    more = f" and {len(shown) - _LISTED} more" if len(shown) > _LISTED else ""
    return ", ".join(shown[:_LISTED]) + more


def quote(text: str, limit: int = 80) -> str:
    """A value from a file, short and on one line, for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def _add_the_rest(header: Sequence[str], found: dict[str, int]) -> None:
    """Spark cannot write blank or repeated names, so those get the column's number."""
    used, taken = set(found.values()), {fold(name) for name in found}
    for i, title in enumerate(header):
        if i not in used:
            name = title.strip(PADDING) or f"column_{i + 1}"
            while fold(name) in taken:
                name = f"{name}_{i + 1}"
            taken.add(fold(name))
            found[name] = i


def _absent(name: str, header: Sequence[str], source: str) -> InputError:
    titles = {fold(title): title for title in header if fold(title)}
    if close := difflib.get_close_matches(fold(name), titles, n=3):
        hint = f"Close names: {listing(titles[key] for key in close)}."
    else:
        hint = f"Its columns are {listing(titles.values()) or 'unnamed'}."
    return InputError(f"There is no column {name!r} in {source}. {hint}")
