"""What a store is made with, and keeps for good: its plan, its keys and how it reads files."""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mergeable.compose.bundle import bound_members
from mergeable.compose.combinator import merge_kind
from mergeable.compose.composite import unbound
from mergeable.core.errors import BadValueError, FormatError, IncompatibleError, naming
from mergeable.files.options import Options
from mergeable.protocol.parts import walk
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.storing import deserialize
from mergeable.tables.building import as_plan, timed_members
from mergeable.tables.sheet import column_names

FORMAT = 1  # This is the version of a store's layout. Its cells have their own.
SOURCE = "_source"
STAMP = "_stamp"


@dataclass(frozen=True)
class Definition:
    plan: Any
    by: tuple[Any, ...]
    options: dict[str, Any]  # These are the reading options that differ from the defaults.

    @classmethod
    def of(cls, plan: Sketch, by: Any, options: Mapping[str, Any]) -> Self:
        keys = column_names("by", by)
        checked = Options.of(options)
        values = {name: getattr(checked, name) for name in options}
        chosen = {name: own for name, own in values.items() if own != getattr(Options(), name)}
        definition = cls(as_plan(plan, keys), tuple(keys), _from_json(_to_json(chosen)))
        definition._check()
        return definition

    def _check(self) -> None:
        for name, member in bound_members(unbound(self.plan)).items():
            if (kind := merge_kind(member, "arrivals")) != "commutative":
                raise BadValueError(
                    f"a store merges its sources in any order, but the sketch {name!r} is {kind}"
                )
        names = [name.lower() for name in (*self.keys, *self.columns, SOURCE, STAMP)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise BadValueError(
                f"two columns would be named {twice[0]!r}; Delta Lake ignores letter case, and a "
                f"store has the columns {SOURCE} and {STAMP} of its own"
            )

    @property
    def keys(self) -> list[str]:
        """The names of the key columns in the store's own files."""
        return list(map(str, self.by))

    @property
    def columns(self) -> list[str]:
        """The names of the columns of cells."""
        return list(map(str, unbound(self.plan)))

    @property
    def has_clocks(self) -> bool:
        return timed_members(self.plan) is not None

    def as_properties(self) -> dict[str, str]:
        """As a Delta table's properties."""
        return {
            "mergeable.format": str(FORMAT),
            "mergeable.plan": base64.b64encode(self.plan.serialize()).decode(),
            "mergeable.by": json.dumps(self.by),
            "mergeable.options": _to_json(self.options),
        }

    @classmethod
    def from_properties(cls, properties: Mapping[str, str]) -> Self:
        if "mergeable.format" not in properties:
            raise FormatError("this Delta table is not a store of sketches")
        if (version := properties["mergeable.format"]) != str(FORMAT):
            raise FormatError(f"the store has format {version}, which needs a newer release")
        try:
            plan = base64.b64decode(properties["mergeable.plan"])
            by = tuple(json.loads(properties["mergeable.by"]))
            options = _from_json(properties["mergeable.options"])
        except (KeyError, TypeError, ValueError) as error:
            raise FormatError(f"the store's properties are damaged ({error!r})") from None
        with naming("the store's plan"):
            return cls(deserialize(plan), by, options)

    def require_same(self, given: Self) -> None:
        """Raise unless a definition is this one. It need not repeat the reading options."""
        if (difference := self._difference(given)) is not None:
            raise IncompatibleError(
                f"the store was made with another plan: {difference}; use its own, or a new store"
            )

    def _difference(self, given: Self) -> str | None:
        if given.by != self.by:
            return f"its keys are {list(self.by)}, not {list(given.by)}"
        if set(given.columns) != set(self.columns):
            return f"its sketches are {self.columns}, not {given.columns}"
        ours = bound_members(unbound(self.plan))
        for name, member in bound_members(unbound(given.plan)).items():
            if _shape(member) != _shape(ours[name]):
                return f"{name!r} is {ours[name]!r}, not {member!r}"
        if _shape(self.plan)[0] != _shape(given.plan)[0]:
            return "the bundle as a whole is bound to other columns"
        for name, value in given.options.items():
            own = getattr(Options.of(self.options), name)
            if value != own:
                return f"it reads files with {name}={own!r}, not {value!r}"
        return None


def _shape(sketch: Sketch) -> list[tuple[type, dict[str, Any]]]:
    """All that makes two empty sketches the same, which leaves out their random streams."""
    return [(type(part), part._parameters()) for part in walk(sketch)]


def _to_json(options: Mapping[str, Any]) -> str:
    """A column may be named by its position, which JSON cannot have as a key."""
    lists = {name: list(options[name]) for name in ("names", "null") if name in options}
    types = {"types": list(options["types"].items())} if "types" in options else {}
    return json.dumps({**options, **lists, **types}, sort_keys=True)


def _from_json(text: str) -> dict[str, Any]:
    options = dict(json.loads(text))
    return options | ({"types": dict(options["types"])} if "types" in options else {})
