"""Answers as text, and a sketch's summary as HTML for notebooks."""

from typing import Any

ESTIMATE = {"estimate", "lower", "upper"}
ITEMS = {"item", "group", "value", "vertex", "component", "source", "target"}


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def cell(value: Any, *, item: bool = False) -> str:
    """A value as text. An `item` is the user's own, and is neither rounded nor grouped."""
    value = value.tolist() if hasattr(value, "dtype") and value.dtype.kind in "biuf" else value
    if isinstance(value, dict):
        if not value.keys() >= ESTIMATE:
            return ", ".join(f"{name}={cell(part, item=True)}" for name, part in value.items())
        lower, estimate, upper = (cell(value[part]) for part in ("lower", "estimate", "upper"))
        label = f"{cell(value['item'], item=True)}: " if "item" in value else ""
        return label + (estimate if lower == upper else f"{estimate} ({lower} to {upper})")
    if isinstance(value, tuple | list):
        return ", ".join(cell(part, item=item) for part in value)
    if value is None or value == "":
        return "(null)" if value is None else '""'
    if item or isinstance(value, bool) or not isinstance(value, int | float):
        return printable(str(value))
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def is_table(answer: Any) -> bool:
    return isinstance(answer, list) and bool(answer) and all(isinstance(r, dict) for r in answer)


def is_section(answer: Any) -> bool:
    return isinstance(answer, dict) and bool(answer) and answer.keys() != ESTIMATE


def as_html(answer: Any) -> str:
    """A value, a list of dict rows, or a dict of further answers."""
    if is_table(answer):
        names = list(dict.fromkeys(name for row in answer for name in row))
        lines = ["".join(_tag("th", name) for name in names)]
        lines += [
            "".join(_tag("td", cell(row[n], item=n in ITEMS) if n in row else "") for n in names)
            for row in answer
        ]
    elif is_section(answer):
        left = 'style="text-align: left; vertical-align: top"'
        lines = [
            f"<th {left}>{_escape(name)}</th><td {left}>{as_html(part)}</td>"
            for name, part in answer.items()
        ]
    else:
        return _escape(cell(answer))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{_escape(text)}</{name}>"


def _escape(text: str) -> str:
    import html  # Its table of entities is slow to load.

    return html.escape(text)
