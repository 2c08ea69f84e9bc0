"""The formula's variables as Spark columns, and the reasons for which a row is left out."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns import datetimes
from spark_qrsub.engines.spark.columns.typed_columns import Source
from spark_qrsub.errors import InputError
from spark_qrsub.formula.parse import Formula
from spark_qrsub.formula.variable import Variable
from spark_qrsub.options import Roles
from spark_qrsub.table.names import ID, KEY, TIME, WEIGHT, Y, factor_column, number_column
from spark_qrsub.table.subject_ids import subject_identity, subject_key


@dataclass(frozen=True)
class Cause:
    condition: str
    text: str
    severity: str = "count"  # or "warn", or "refuse"


@dataclass(frozen=True)
class Prepared:
    """Lazy: nothing has been read yet."""

    source: Source
    formula: Formula
    roles: Roles
    columns: dict[str, str]  # internal name -> SQL over `source.frame`
    factors: dict[Variable, type]  # in the order of their columns, with their levels' type
    usable: str  # SQL, never null
    causes: list[Cause]  # the first that holds is why a row is not usable

    def frame(self, only_usable: bool) -> DataFrame:
        rows = self.source.frame.where(self.usable) if only_usable else self.source.frame
        return rows.selectExpr(*(f"{value} AS {name}" for name, value in self.columns.items()))


def prepare(
    source: Source, formula: Formula, roles: Roles, timed: bool, needs_response: bool
) -> Prepared:
    """`timed` says whether the time column matters; when it does not, it is never read."""
    responds = needs_response or formula.responds_in(source.names)
    labels = [v.columns[0] for v in formula.variables if v.direct or v.categorical]
    labels += [roles.time] if timed and roles.time is not None else []
    source = source.with_one_spelling([*roles.ids, *labels])
    source = source.read_as(readings_for(source, [formula.response] * responds + formula.variables))
    columns = {ID: subject_identity(source, roles), KEY: subject_key(source, roles)}
    causes = [cause for name in roles.ids for cause in _id_faults(source, name)]
    if roles.time is not None:
        source.raw(roles.time)
        if timed:
            columns[TIME] = source.time(roles.time)[0]
            causes.append(Cause(f"{columns[TIME]} IS NULL", f"{roles.time} is missing"))

    factors: dict[Variable, type] = {}
    numbers: list[Variable] = []
    for variable in formula.variables:
        name = variable.checked.columns[0]
        grouped = source.is_text(name) or source.categories(name) is not None
        if variable.categorical or (variable.direct and grouped):
            value, kind = source.level(name)
            columns[factor_column(len(factors))], factors[variable] = value, kind
            causes += _outside_breaks(source, variable)
            causes.append(Cause(f"{value} IS NULL", _missing(source, name)))
            if rounded := source.rounded_level(name):
                text = f"the factor {name!r} has too many digits for a number. Cast it to text"
                causes.append(Cause(rounded, text, "refuse"))
        else:
            for part in variable.parts:
                columns[number_column(len(numbers))] = source.value(part)
                numbers.append(part)

    columns[Y] = source.value(formula.response) if responds else "double(null)"
    if formula.offsets:
        columns[Y] = f"({columns[Y]} - {sql.total(list(map(source.value, formula.offsets)))})"
    if needs_response:
        numbers.insert(0, formula.response)
    if roles.weights is not None:
        if source.is_date(roles.weights):
            raise InputError(f"The weight {roles.weights!r} holds dates. It must hold numbers.")
        columns[WEIGHT] = weight = source.number(roles.weights)
        numbers.append(Variable.named(roles.weights))
        text = f"the weight {roles.weights!r} is negative. Correct or remove those rows"
        causes += [Cause(f"{weight} < 0", text, "refuse")]
        causes += [Cause(f"{weight} = 0", f"{roles.weights} is zero")]

    checks = [f"NOT ({cause.condition})" for cause in causes] + [all_finite(source, numbers)]
    usable = f"({sql.joined('AND', checks, 'true')} <=> true)"
    return Prepared(
        source, formula, roles, columns, factors, usable, causes + _why(source, numbers)
    )


def _id_faults(source: Source, name: str) -> list[Cause]:
    causes = [Cause(f"{source.key(name)} IS NULL", f"{name} is missing")]
    if rounded := source.rounded_id(name):
        text = (
            f"the id {name!r} is a floating-point number too large to keep every digit, "
            "so subjects may have merged. Load it as text or as a whole number"
        )
        causes.append(Cause(rounded, text, "refuse"))
    return causes


def _outside_breaks(source: Source, factor: Variable) -> list[Cause]:
    return [
        Cause(
            f"{source.raw(cut.name)} IS NULL "
            f"AND nanvl({source.number(cut.column)}, null) IS NOT NULL",
            f"{cut.column} is outside the breaks of {cut.name}",
            "warn",
        )
        for cut in factor.steps
        if cut.function == "cut"
    ]


def _missing(source: Source, name: str) -> str:
    added = source.added.get(name)
    return f"{(added and added.missing_with) or name} is missing"


def readings_for(source: Source, variables: list[Variable]) -> dict[str, str]:
    """A column keeps any reading that the source has given it already."""
    variables = [variable.checked for variable in variables]
    found = {name: source.own_reading(name) for v in variables for name in v.columns}
    for variable in variables:
        own = {name: source.own_reading(name) for name in variable.columns}
        # A date names no instant, so beside one a timestamp is the session's clock time.
        if {datetimes.DATE, datetimes.CLOCK} & set(own.values()):
            found |= {name: datetimes.CLOCK for name in own if own[name] == datetimes.INSTANT}
    return found | source.readings


def all_finite(source: Source, variables: list[Variable]) -> str:
    """One test for all of them and their columns: a null, NaN or infinity survives a sum."""
    variables = [variable.checked for variable in variables]
    values = [source.number(name) for variable in variables for name in variable.columns]
    values += [source.value(variable) for variable in variables]
    return sql.finite(sql.total(list(dict.fromkeys(values))))


def _why(source: Source, variables: list[Variable]) -> list[Cause]:
    causes, variables = [], [variable.checked for variable in variables]
    for name in dict.fromkeys(name for variable in variables for name in variable.columns):
        value = source.number(name)
        fault = "undefined or infinite" if name in source.added else "infinite"
        causes.append(Cause(f"{value} IS NULL", _missing(source, name)))
        causes.append(Cause(f"isnan({value})", f"{name} is NaN"))
        causes.append(Cause(f"NOT {sql.finite(value)}", f"{name} is {fault}", "warn"))
    for variable in variables:
        if not variable.direct:
            undefined = f"NOT ({sql.finite(source.value(variable))} <=> true)"
            causes.append(Cause(undefined, f"{variable.text} is undefined or infinite", "warn"))
    return [*causes, Cause("true", "the values are too large to add up. Rescale them", "refuse")]
