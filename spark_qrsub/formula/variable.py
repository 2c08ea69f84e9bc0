"""One factor of a formula term, such as `age`, `log(income)` or `C(race, Treatment(2))`.

The text is parsed and checked against a short list of forms. It is never evaluated.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from spark_qrsub.errors import InputError

Level = str | int | float | bool

# A quoted string or a backticked name.
QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`"""

_FUNCTIONS = {
    "I": "({})",
    "log": "ln({})",
    "log2": "log2({})",
    "log10": "log10({})",
    "log1p": "log1p({})",
    "sqrt": "sqrt({})",
    "exp": "exp({})",
    "abs": "abs({})",
}
_OPERATORS: dict[type, str] = {
    ast.Add: "({} + {})",
    ast.Sub: "({} - {})",
    ast.Mult: "({} * {})",
    ast.Div: "try_divide({}, {})",  # ANSI mode would throw on zero
    ast.Pow: "power({}, {})",
}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=", ast.NotEq: "!="}
# Spark takes NaN for the largest number, which would make sqrt(-1) > 1 true.
_OPERATORS |= {
    kind: f"double(nanvl({{}}, null) {sign} nanvl({{}}, null))" for kind, sign in _SIGNS.items()
}
_TREATMENT = ("Treatment", "contr.treatment")
_DEEPEST = 100


@dataclass(frozen=True)
class Variable:
    text: str  # as it appears in term names
    columns: tuple[str, ...]
    template: str | None = None  # arithmetic as SQL, with {k} for columns[k]; None for a name
    categorical: bool = False  # wrapped in C()
    reference: Level | None = None
    order: tuple[Level, ...] | None = None

    @classmethod
    def named(cls, column: str) -> Variable:
        return cls(column, (column,))

    @property
    def bare(self) -> bool:
        return self.template is None and not self.categorical

    def sql(self, number: Callable[[str], str]) -> str:
        """The value in SQL, given the SQL for each column as a double."""
        return (self.template or "{0}").format(*map(number, self.columns))


def parse_call(text: str) -> Variable:
    """Read a function call or braced expression, or raise `InputError`."""
    return _Reader(text).variable()


class _Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.backticked: dict[str, str] = {}
        self.columns: list[str] = []

    def refuse(self, why: str) -> InputError:
        return InputError(f"Cannot use {self.text[:200]!r} in a formula: {why}")

    def variable(self) -> Variable:
        try:
            tree = ast.parse(re.sub(QUOTED, self._hide, self.text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refuse("it is not a valid expression.") from None
        if isinstance(tree, ast.Call) and self._name(tree.func) == "C":
            return self._factor(tree)
        template = self._sql(tree, 0)
        if not self.columns:
            raise self.refuse("it names no column.")
        return Variable(self.text, tuple(self.columns), template)

    def _hide(self, match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        alias = f"_backticked_{len(self.backticked)}_"
        self.backticked[alias] = match[0][1:-1]
        return alias

    def _name(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Name):
            return self.backticked.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (owner := self._name(node.value)):
            return f"{owner}.{node.attr}"
        return None

    def _sql(self, node: ast.expr, depth: int) -> str:
        if depth > _DEEPEST:
            raise self.refuse(f"it nests more than {_DEEPEST} operations.")
        if (name := self._name(node)) is not None:
            if name not in self.columns:
                self.columns.append(name)
            return f"{{{self.columns.index(name)}}}"
        form, operands = None, []
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            if abs(node.value) < 1e308:
                return f"{float(node.value)!r}D"
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            form, operands = "(- {})" if isinstance(node.op, ast.USub) else "{}", [node.operand]
        elif isinstance(node, ast.BinOp):
            form, operands = _OPERATORS.get(type(node.op)), [node.left, node.right]
        elif isinstance(node, ast.Compare) and len(node.ops) == 1:
            form, operands = _OPERATORS.get(type(node.ops[0])), [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = (self._name(node.func) or "").removeprefix("np.")
            if function in ("factor", "as.factor"):
                raise self.refuse("write C(column) for a factor.")
            form, operands = _FUNCTIONS.get(function), list(node.args)
        if form is None:
            raise self.refuse(
                "only columns, numbers, + - * / **, comparisons of numbers, C() and the "
                f"functions {', '.join(_FUNCTIONS)} are allowed. Compute anything else as a "
                "column first."
            )
        return form.format(*(self._sql(operand, depth + 1) for operand in operands))

    def _factor(self, call: ast.Call) -> Variable:
        usage = self.refuse(
            "write C(column), C(column, Treatment('reference')) or C(column, levels=[...])."
        )
        column = self._name(call.args[0]) if call.args else None
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        coding = call.args[1] if len(call.args) == 2 else keywords.pop("contrasts", None)
        listed = keywords.pop("levels", None)
        if column is None or len(call.args) > 2 or keywords:
            raise usage
        reference = order = None
        if isinstance(coding, ast.Call) and self._name(coding.func) in _TREATMENT:
            named = [k.value for k in coding.keywords if k.arg in ("base", "reference")]
            given = [*coding.args, *named]
            if len(given) > 1 or len(named) < len(coding.keywords):
                raise usage
            reference = _level(given[0], usage) if given else None
        elif coding is not None and self._name(coding) not in _TREATMENT:
            raise usage
        if isinstance(listed, ast.List | ast.Tuple):
            order = tuple(_level(item, usage) for item in listed.elts)
        elif listed is not None:
            raise usage
        return Variable(self.text, (column,), None, True, reference, order)


def _level(node: ast.expr, usage: InputError) -> Level:
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        raise usage from None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise usage
