"""Opening a campaign with a problem that may have been edited: what is refused, what is kept, and what is said."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

from jaxrobust._calls import OutputError, holds_entries, with_traced_shapes
from jaxrobust._campaign import identity, migration, options
from jaxrobust._campaign.admission import Admission
from jaxrobust._campaign.database import FORMAT
from jaxrobust._campaign.edits import statement_edits, variable_names
from jaxrobust._campaign.entries import Entry
from jaxrobust._campaign.journal import Journal
from jaxrobust._campaign.recipes import MissingReading, Recipe, recipe_edits
from jaxrobust._campaign.record import Record, Row
from jaxrobust._campaign.sources import Source
from jaxrobust._campaign.store import Settings, Store
from jaxrobust._files import codec, statement_to_schema
from jaxrobust._statement import Json, Method, Statement, checks, encode
from jaxrobust.methods import default_method

_REQUIRED_SETTINGS = ("statement", "closed_forms", "options", "units", "recipe", "method", "seed", "budget")
_NEW_CAMPAIGN = "start a new campaign at another path (--campaign)"


def foreign(store: Store, difference: str) -> ValueError:
    """Return the error for a problem or a run that is not the campaign's."""
    return ValueError(f"{store.name} belongs to another problem or run: {difference}. Undo that, or {_NEW_CAMPAIGN}")


def prepare(store: Store, problem: Statement, journal: Journal | None) -> Settings:
    """Bring the file to the present format, take in any outcomes from the journal, and return its settings."""
    if store.is_blank():
        store.create_tables()
    elif store.format() < FORMAT:
        try:
            migration.migrate(store, problem, journal.lines() if journal else [])
        except options.OptionsChanged as error:
            raise foreign(store, str(error)) from None
    settings = store.settings()
    missing = [name for name in _REQUIRED_SETTINGS if name not in settings]
    if missing and (settings or not store.is_unused()):
        raise store.damaged(f"the setting {missing[0]!r} is missing")
    if journal is not None:
        journal.recover()
    return store.settings()


def check_storable(problem: Statement) -> None:
    """Refuse gradients of worst entries and of derived quantities, which an edit of the goals would make wrong."""
    if problem.gradient == "autodiff" and problem.simulator is not None:
        problem = with_traced_shapes(problem)
    if problem.gradient and holds_entries(problem):
        raise ValueError(
            "a campaign cannot keep the gradients of arrays or of derived quantities; leave out gradient=, and choose "
            "a method that needs none, or use rb.minimize"
        )


def stored_method(store: Store, stored: Settings, problem: Statement) -> Method | None:
    """Return the method that the user chose, or else the default of that time while the problem is of its kind."""
    if not stored:
        return None
    is_usual = stored["method"]["type"] == type(default_method(problem)).__name__
    if not (stored.get("chosen") or (is_usual and store.steps() > 0)):
        return None
    try:
        return codec.decode(stored["method"])
    except codec.UnknownPart as error:
        raise ValueError(f"pass the method with which {store.name} was started: {error}") from None


def method_edits(stored: Settings, method: Method) -> list[str]:
    """Return how a method differs from the campaign's, both as it was given and as it was prepared."""
    if "prepared" in stored and not codec.difference(stored["prepared"], encode(method), "the method"):
        return []
    difference = codec.difference(stored["method"], encode(method), "the method")
    return [difference] if difference else []


@dataclass
class Adoption:
    """Makes a problem the campaign's own, within the transaction that opens it.

    Attributes:
        stored: the settings that the campaign had.
        keep_results: whether the user vouches for the calls of a simulator that has changed.
        drives: whether the campaign is being opened by its driver.
        takes_nearby: whether its method can learn from points that the variables cannot take.
        changes: the edits, after which the method starts afresh from the calls so far.
        notices: what may have changed the simulator, and is only reported.
    """

    store: Store
    stored: Settings
    problem: Statement
    keep_results: bool
    drives: bool
    takes_nearby: bool
    changes: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def adopt(self) -> Record:
        """Store the problem, or refuse it, and return the campaign's record in its terms."""
        statement = statement_to_schema(self.problem)
        if self.store.is_unused():
            return self._adopt_afresh(statement)
        self._adopt_statement(statement)
        source = Source.of(self.problem)
        changed_parts = self._changed_parts(source, statement)
        self._adopt_recipe(statement)
        if source is not None:
            self._adopt_simulator(source, changed_parts)
        if self.drives:
            self._settle_overlapped_calls(keep=self.keep_results and bool(changed_parts))
        record = Record(self.store, self.problem, self.takes_nearby)
        try:
            record.restate()
        except MissingReading as error:
            edits = "; ".join(self.changes) or "an output's unit is newly stated"
            raise foreign(self.store, f"{edits}; but {error}") from None
        try:
            rows = record.rows()  # Reading them all now also finds any damage before the campaign is used.
        except OutputError as error:
            raise foreign(self.store, f"its calls do not suit the problem as it is now, since {error}") from None
        self._adopt_derived(record)
        if not self.changes and record.differs_from_recipe(self.stored["recipe"]):
            self.changes.append("with the units that are now stated, some calls are read in another way")
        if self.changes:
            self._report_rows(record, rows)
        return record

    def _adopt_afresh(self, statement: Json) -> Record:
        recipe = Recipe.of(self.problem, None)
        source = Source.of(self.problem)
        self.store.update(
            statement=statement,
            closed_forms=identity.closed_form_values(self.problem),
            options=options.options_of(self.problem),
            units=identity.units_of(statement, recipe),
            recipe=self.store.recipe_number(recipe.as_json()),
            simulator=None if source is None else source.as_json(),
        )
        return Record(self.store, self.problem, self.takes_nearby)

    def _adopt_statement(self, statement: Json) -> None:
        with self.store.parsing("the statement of its problem"):
            difference = identity.other_variables(self.stored["statement"], statement)
            edits = [] if difference else statement_edits(self.stored["statement"], statement)
        if difference:
            raise foreign(self.store, difference)
        try:
            known_options = options.merged(self.stored["options"], options.options_of(self.problem))
        except options.OptionsChanged as error:
            raise foreign(self.store, str(error)) from None

        # The closed forms' values also move with the bounds and the limits, which then explain the difference.
        closed_forms = identity.closed_form_values(self.problem)
        if not identity.are_same_values(self.stored["closed_forms"], closed_forms):
            edits = edits or ["the closed-form objective or constraints give other values"]
            self.store.update(closed_forms=closed_forms)
        self.changes += edits
        if edits or self.drives:
            self.store.update(statement=statement, options=known_options)

    def _adopt_derived(self, record: Record) -> None:
        known = self.stored.get("derived") or {}
        values = identity.derived_values(record)
        is_edited = any(not identity.are_same_values(known[key], values[key]) for key in known.keys() & values.keys())
        if is_edited and not self.changes:
            self.changes.append("the derived quantities give other values")
        if self.changes and (known or values):
            self.store.update(derived=values)

    def _adopt_recipe(self, statement: Json) -> None:
        recipes = self.store.recipes()
        with self.store.parsing("its recipe"):
            former = Recipe(**recipes[self.stored["recipe"]])
        recipe = Recipe.of(self.problem, former)
        edits = recipe_edits(former, recipe)
        if former.outputs != recipe.outputs and not self.changes:
            edits.append(f"the outputs were {', '.join(former.outputs)}, and are now {', '.join(recipe.outputs)}")
        self.changes += edits

        units = identity.units_of(statement, recipe)
        known_units = self.stored["units"]
        if identity.other_units(known_units, units):
            known_units = self._units_in_use(statement)
        difference = identity.other_units(known_units, units)
        if difference:
            raise foreign(self.store, f"{difference} (a unit is only a label, and converts nothing)")
        number = self.stored["recipe"] if recipe == former else self.store.recipe_number(recipe.as_json())
        self.store.update(recipe=number, units=units | known_units)

    def _units_in_use(self, statement: Json) -> dict[str, str]:
        """Return the known units, without those of outputs for which no call has given a number."""
        readouts = [entry.readout for entry in self.store.entries().values()]
        readouts += [readout for later in self.store.restatements().values() for readout in later]
        names = {name for readout in readouts for name in (*readout.outputs, *readout.readings)}
        in_use = {checks.fold(name) for name in (*names, *variable_names(statement))}
        return {
            quantity: unit
            for quantity, unit in self.stored["units"].items()
            if checks.fold(quantity) in in_use or checks.fold(quantity.partition(" = ")[0]) in in_use
        }

    def _known_source(self) -> Source | None:
        with self.store.parsing("the description of its simulator"):
            return None if self.stored.get("simulator") is None else Source(**self.stored["simulator"])

    def _changed_parts(self, source: Source | None, statement: Json) -> list[str]:
        """Return the parts of the simulator that may make it compute something else."""
        known = self._known_source()
        if known is None or source is None:
            return []
        if known.format_1 is not None:
            return migration.changed_since_format_1(self.store, known, source, self.problem)
        parts = known.changed_parts(source)
        if identity.has_reordered_outputs(self.stored["statement"], statement):
            parts.append("the names of the entries that it returns")
        return parts

    def _adopt_simulator(self, source: Source, changed_parts: list[str]) -> None:
        """Refuse a changed simulator unless its results are kept. Until a call has succeeded, it may change freely."""
        known = self._known_source() or source
        has_results = self.store.has_had_success()
        is_rewritten = known.is_rewritten(source)
        if is_rewritten and self.changes:
            changed_parts = [*changed_parts, "the function's code"]

        if changed_parts and has_results:
            if not self.keep_results:
                raise ValueError(
                    f"the simulator has changed since the calls in {self.store.name} were made: "
                    f"{', '.join(changed_parts)}. If their results still hold, give --keep-results "
                    f"(keep_results=True); if not, {_NEW_CAMPAIGN}"
                )
            self.changes += [f"{part}, with the earlier results kept" for part in changed_parts]
        elif changed_parts or (is_rewritten and not has_results):
            self.store.blame_former_simulator()
        elif has_results and self.drives:
            self.notices += known.notices(source)

        if changed_parts or self.drives or self._known_source() is None or known.format_1 is not None:
            revision = known.revision + bool(changed_parts or is_rewritten)
            self.store.update(simulator=dataclasses.replace(source, revision=revision).as_json())

    def _settle_overlapped_calls(self, keep: bool) -> None:
        """Use the calls that ran while the simulator was edited if the user vouches for them, or else repeat them."""
        overlapped = self.stored.get("overlapped")
        if not overlapped:
            return
        unanswered = self.store.unanswered()
        with self.store.parsing("a call that overlapped an edit"):
            entries = [Entry.from_json(data) for data in overlapped if data["call"] in unanswered]
        if keep:
            self.store.add_entries(entries)
        calls = ", ".join(str(data["call"]) for data in overlapped)
        fate = "kept" if keep else "not used"
        self.store.add_history(f"the outcomes that overlapped an edit of the simulator are {fate}: {calls}", overlapped)
        self.store.update(overlapped=None)

    def _report_rows(self, record: Record, rows: list[Row]) -> None:
        """Say what an edit has done to the calls, where that is more than a user would expect."""
        after_the_edit = record.rows(admission=Admission.at_first(0, self.problem, self.takes_nearby))
        outside = sum(row.is_set_aside for row in after_the_edit) + len(self.store.unanswered()) - len(record.pending())
        if outside:
            self.changes.append(
                f"the calls and data at values that the variables can no longer take, {outside} in all, "
                "are set aside until they can"
            )
        entries = self.store.entries()
        failed = [row for row in rows if row.has_failed and row.outcome.partial is None]
        newly_failed = sum(entries[row.position].readout.error is None for row in failed)
        if newly_failed:
            self.changes.append(
                f"of the calls that had succeeded, {newly_failed} now count as failed until that is undone"
            )
