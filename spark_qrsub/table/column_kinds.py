"""What a column's values stand for, in a word that the model keeps.

A prediction reads its own table's column the same way, whatever type that one has.
"""

from __future__ import annotations

DATE = "date"
CLOCK = "clock"  # a timestamp without a zone
INSTANT = "instant"  # Spark's usual timestamp
DATED = (DATE, CLOCK, INSTANT)
NUMBER = "number"  # or true/false
DAYS = "days"  # a duration
MONTHS = "months"  # an interval of years and months
TEXT = "text"
PADDED = "padded"  # CHAR(n)
COLLATED = "collated "  # followed by the collation's name
OTHER = "other"


def is_text(reading: str) -> bool:
    return reading in (TEXT, PADDED) or reading.startswith(COLLATED)
