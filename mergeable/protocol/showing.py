"""How a sketch describes itself, as text and in a notebook."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mergeable.protocol.parts import HasParts

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch


def one_line(sketch: Sketch) -> str:
    nulls = f"nulls={sketch.nulls:,}" if sketch.nulls else ""
    facts = filter(None, [f"n={sketch.n:,}", nulls, sketch._headline()])
    return f"<{type(sketch).__name__}({arguments(sketch)}): {', '.join(facts)}>"


def arguments(sketch: Sketch) -> str:
    """A sketch's arguments, as a user would write them."""
    return sketch._arguments() if isinstance(sketch, HasParts) else listed_parameters(sketch)


def listed_parameters(sketch: Sketch) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in sketch._parameters().items())


def overview(sketch: Sketch) -> dict[str, Any]:
    """What a notebook shows."""
    return sketch._overview() if isinstance(sketch, HasParts) else counts_and_summary(sketch)


def summary(sketch: Sketch) -> dict[str, Any]:
    """The headline answers by name."""
    return sketch._summary()


def usual_query(sketch: Sketch) -> str:
    """What to ask a sketch if the user has no question, such as "quantile(0.5)"."""
    return sketch._usual_query


def counts_and_summary(sketch: Sketch) -> dict[str, Any]:
    counts = {"n": sketch.n} | ({"nulls": sketch.nulls} if sketch.nulls else {})
    return {type(sketch).__name__: arguments(sketch) or "-", **counts, **sketch._summary()}
