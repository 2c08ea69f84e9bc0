"""Phrases that the messages share."""

from collections.abc import Sequence


def listed(items: Sequence[str], separator: str = ", ") -> str:
    return separator.join(items[:8]) + (f" and {len(items) - 8} more" if len(items) > 8 else "")
