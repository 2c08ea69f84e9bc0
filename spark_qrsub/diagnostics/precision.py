"""Why the arithmetic broke down, in terms of the user's columns."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from spark_qrsub.errors import ConvergenceError, InputError
from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.float_range import OutOfRange
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.magnitudes import weight_range

_UNEQUAL = 1e7  # the variances hold the square of a ratio of weights, and a double has 16 digits


@contextmanager
def naming_magnitudes(table: Table) -> Iterator[None]:
    """Turn a failure of the linear algebra into a refusal that names the likely column."""
    try:
        yield
    except OutOfRange as error:
        response = table.prepared.formula.response.text
        name = response if error.term is None else table.design.names[error.term]
        beside = "" if error.term is None else f" beside those of {response}"
        raise InputError(
            f"The values of {name} are too large or too small{beside} for a variance to be "
            "computed. Rescale them."
        ) from None
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise InputError(
            _about_weights(table)
            or "The equations cannot be solved in double precision. Look for extreme values of "
            "the response or the terms, such as a code for missing, and for terms that are nearly "
            "collinear."
        ) from error
    except (InputError, ConvergenceError) as error:
        solving = isinstance(error, ConvergenceError) or isinstance(
            error.__context__, RankDeficient
        )
        if solving and (weights := _about_weights(table)):
            raise type(error)(f"{error} {weights}") from None
        raise


def _about_weights(table: Table) -> str | None:
    least, most = weight_range(table.prepared)
    if most < _UNEQUAL * least:
        return None
    return (
        f"The least of the weights {table.prepared.roles.weights!r} is {least / most:.0e} of the "
        "greatest, so what only the lightest rows decide is lost in rounding. Make a level of "
        "heavy rows the reference, raise the smallest weights, or leave those rows out."
    )
