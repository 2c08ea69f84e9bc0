"""Formula text cut into names, numbers and strings, by one rule on both sides and in any function.

Python's parser and formulaic's each have ideas of their own about names: keywords, Unicode
normal forms, the `1` that is an intercept. So they are only ever shown stand-ins.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Signs beyond ASCII count as letters, since \w leaves out the vowel marks of many scripts.
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_NUMBER = r"(?:[0-9]+(?:_[0-9]{3})*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

WORD = re.compile(
    rf"(?P<string>{STRING})|(?P<number>{_NUMBER}(?!{_LETTER}))|(?P<name>`[^`]*`|{_LETTER}+)"
)
_CALL = rf"(?:{_LETTER}+:::?)?{_LETTER}+\("  # R may name the function's package
_PIECE = re.compile(rf"{STRING}|`[^`]*`|%in%|{_CALL}|{_LETTER}+|.", re.DOTALL)
# R's packages whose functions mean what ours of the same name do. Another's need not.
PACKAGES = ("base", "stats", "splines", "dplyr", "plm")
_INTEGER = re.compile(r"[0-9]+(?:[eE][0-9]+)?L")


def unquoted(name: str) -> str:
    return name[1:-1] if name.startswith("`") else name


def spelled(column: str) -> str:
    """A column's name as it must be written inside a function."""
    word = WORD.fullmatch(column)
    return column if word and word["name"] else f"`{column}`"


def respell_signs(text: str, signs: dict[str, str]) -> str:
    """Replace single characters, except in strings and backticks."""
    return re.sub(rf"{STRING}|`[^`]*`|.", lambda m: signs.get(m[0], m[0]), text)


def without_packages(text: str) -> str:
    """splines::ns(a, 3) as ns(a, 3)."""
    known = rf"^(?:{'|'.join(PACKAGES)}):::?(?=.+\($)"
    return _PIECE.sub(lambda piece: re.sub(known, "", piece[0]), text)


def integers(text: str) -> list[str]:
    """R's whole numbers, such as 2L, each of which could be a column's name too."""
    return [word[0] for word in WORD.finditer(text) if _INTEGER.fullmatch(word[0])]


def plain_integers(text: str, columns: Collection[str] = ()) -> str:
    """2L as 2, unless it is one of the `columns`."""
    numbers = set(integers(text)) - set(columns)
    return WORD.sub(lambda word: word[0][:-1] if word[0] in numbers else word[0], text)


def pieces(text: str) -> Iterator[str]:
    """The text in order: each name, whole call, braced expression and other character."""
    held, depth = "", 0
    for piece in (match[0] for match in _PIECE.finditer(text)):
        if piece == "{" or (piece.endswith("(") and (depth or piece != "(")):
            depth += 1
        elif depth and piece in (")", "}"):
            depth -= 1
        held += piece
        if not depth:
            yield held
            held = ""
    if held:
        yield held


def is_name(piece: str) -> bool:
    """Among terms only digits and dots make a number, so there `1e3` is a name."""
    return bool(re.fullmatch(rf"`[^`]*`|(?![0-9.]+$){_LETTER}+", piece))


def is_expression(piece: str) -> bool:
    return bool(re.match(rf"\{{|{_CALL}", piece))
