"""Pieces of SQL text. Only internal names, numbers and hex-encoded strings ever go into them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

from spark_qrsub.formula.variable import Level


def literal(value: Level) -> str:
    if isinstance(value, str):
        # Hex needs no escaping, whatever the session's parser settings.
        return f"string(X'{value.encode().hex()}')"
    if isinstance(value, bool):
        return str(value).lower()
    return f"({value}L)" if isinstance(value, int) else f"({float(value)!r}D)"


def array(values: Iterable[Level]) -> str:
    """Spark passes it by reference, so its numbers go bare, and `shared_code` leaves them."""
    texts = (f"{float(v)!r}D" if isinstance(v, float) else literal(v) for v in values)
    return f"array({', '.join(texts)})"


def joined(operator: str, parts: Sequence[str], empty: str) -> str:
    """A balanced tree of `operator`: a long chain would overflow the analyser's stack."""
    if len(parts) <= 1:
        return parts[0] if parts else empty
    half = len(parts) // 2
    left, right = joined(operator, parts[:half], empty), joined(operator, parts[half:], empty)
    return f"({left} {operator} {right})"


def total(parts: Sequence[str]) -> str:
    return joined("+", parts, "0D")


def finite(value: str) -> str:
    """True for a number, false for NaN (which Spark sorts above all) and ±∞, null for null."""
    return f"(abs({value}) < double('Infinity'))"


def uniform(key: str, seed: int, stage: str) -> str:
    """A number in [0, 1) that depends on the subject, the seed and the stage, and nothing else."""
    # A long would be written into the generated code, and the JVM would compile each scan anew for
    # each seed. Its eight bytes hash alike, and are passed by reference.
    salt = _salt(seed, stage).to_bytes(8, "little")
    return f"(shiftrightunsigned(xxhash64({key}, X'{salt.hex()}'), 11) * {2.0**-53!r}D)"


def two_uniforms(key: str, seed: int, stage: str) -> tuple[str, str]:
    """Independent ones from the two halves of one hash, for a test on every row."""
    hashed = f"xxhash64({key}, {literal(float(_salt(seed, stage)))})"
    high, low = f"shiftrightunsigned({hashed}, 32)", f"({hashed} & {2**32 - 1}L)"
    return f"({high} * {2.0**-32!r}D)", f"({low} * {2.0**-32!r}D)"


def _salt(seed: int, stage: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{stage} {seed}".encode()).digest()[:7], "big")
