"""A table extended by the steps of some variables, each after those that it builds on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import cast

from spark_qrsub.errors import InputError
from spark_qrsub.formula.bases import Learner
from spark_qrsub.formula.design import Learned
from spark_qrsub.formula.variable import LAGGED, PANEL, TIMED, Step, Variable, inputs_of, steps_of
from spark_qrsub.options import Roles
from spark_qrsub.table.model_columns import readings_for
from spark_qrsub.table.source import AnySource, Source
from spark_qrsub.table.transforms import by_row
from spark_qrsub.table.transforms.constants import learn_constants
from spark_qrsub.table.transforms.rounding import with_exact_constants
from spark_qrsub.table.transforms.visits import apply_waves, learn_waves

_OF_NUMBERS = ("between", "within", "diff", "cut")


def learn_steps(
    source: Source, variables: Sequence[Variable], roles: Roles
) -> tuple[Source, Learned]:
    """For a fit."""
    steps, own = steps_of(variables), inputs_of(variables)
    for name in own:
        source.find(name)  # a misspelled name is refused before any scan
    if clashes := [step.name for step in steps if step.name in own]:
        raise InputError(f"{clashes[0]!r} is both a column and a call. Rename the column.")
    rows = cache(source.scans.count)
    learned = Learned(roles=roles if any(step.function in PANEL for step in steps) else None)
    if timed := [step for step in steps if step.function in TIMED]:
        if roles.time is None:
            raise InputError(
                f"{timed[0].name} needs the order of visits: name their column with time= "
                "(--time in a command)."
            )
        source = source.read_as({roles.time: source.own_reading(roles.time)})
        source, learned = learn_waves(source, learned, _lagged(steps))
    for batch in _batches(steps):
        used = [variable for step in batch for variable in step.variables]
        source = source.read_as(readings_for(source, used))
        _refuse_factors(source, batch)
        if isinstance(batch[0].settings, Learner):
            found = learn_constants(source, batch)
            learned = replace(learned, constants=learned.constants | found)
        source = with_exact_constants(_extended(source, batch, learned), batch, roles, rows)
    return source, learned


def apply_steps(
    table: AnySource, variables: Iterable[Variable], learned: Learned, given: Iterable[str] = ()
) -> AnySource:
    """For a fitted model. The steps named in `given` are columns of the table already."""
    source: Source = table
    steps = steps_of(variables, [*source.added, *given])
    if panel := [step for step in steps if step.function in PANEL]:
        assert learned.roles is not None
        timed = any(step.function in TIMED for step in panel)
        for name in (*learned.roles.ids, *[learned.roles.time] * timed):
            try:
                source.find(name or "")
            except InputError as error:
                raise InputError(f"{panel[0].name} needs each subject's rows. {error}") from None
        if timed:
            source, learned = apply_waves(source, learned, _lagged(steps))
    for batch in _batches(steps):
        source = _extended(source, batch, learned)
    return cast(AnySource, source)


def _refuse_factors(source: Source, steps: Sequence[Step]) -> None:
    """Numbers that are held as text are left to be refused as such."""
    for step in steps:
        numeric = step.function in _OF_NUMBERS or isinstance(step.settings, Learner)
        if numeric and source.is_text(step.column) and (level := source.a_word(step.column)):
            column = step.variables[0].spelling
            way_out = f"Use {column} as a factor instead"
            if step.function in PANEL:
                way_out = f"Take one level at a time, as in {step.function}({column} == {level!r})"
            raise InputError(
                f"{step.name} needs numbers, but {step.column} holds text, such as {level!r}. "
                f"{way_out}."
            )


def _lagged(steps: Iterable[Step]) -> bool:
    return any(step.function in LAGGED for step in steps)


def _batches(steps: list[Step]) -> Iterator[list[Step]]:
    """Steps of one kind that need nothing more. Those that cost a scan wait, to share it."""

    def cost(step: Step) -> int:
        return 2 if isinstance(step.settings, Learner) else int(step.function in PANEL)

    while steps:
        waiting = {step.name for step in steps}
        ready = [s for s in steps if not any(waiting & set(v.columns) for v in s.variables)]
        least = min(map(cost, ready))
        yield (batch := [step for step in ready if cost(step) == least])
        steps = [step for step in steps if step not in batch]


def _extended(source: Source, batch: list[Step], learned: Learned) -> Source:
    if batch[0].function not in PANEL:
        return by_row.extended(source, batch, learned)
    assert learned.roles is not None
    source = source.with_one_spelling(learned.roles.ids)
    counts_waves = learned.waves is not None
    return source.scans.with_panel_terms(batch, learned.roles, counts_waves)
