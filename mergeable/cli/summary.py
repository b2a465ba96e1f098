"""A profile's answers, cut down to what a person wants to see."""

from itertools import takewhile
from typing import Any

from mergeable.core.display import cell


def as_table(profile: dict[str, Any]) -> dict[str, Any]:
    """A row for each column, and a row for each column's quantiles."""
    overview = []
    spread = []
    for column in profile["columns"]:
        top = ", ".join(f"{h['label']} ({h['count']})" for h in standing_out(column, 3, 30))
        counts = {"nulls": column["nulls"], "distinct": round(column["distinct"]["estimate"])}
        overview.append({"column": column["name"], **counts, "top": top or "-"})
        if column.get("quantiles"):
            values = {label_of(row["q"]): row["estimate"] for row in column["quantiles"]}
            others = {"other values": column["others"]} if column["others"] else {}
            spread.append({"column": column["name"]} | values | others)
    return {"rows": profile["rows"], "columns": overview, "quantiles": spread}


def label_of(q: float) -> str:
    return {0: "min", 0.5: "median", 1: "max"}.get(q, f"{100 * q:g}%")


def standing_out(column: dict[str, Any], most: int, width: int) -> list[dict[str, Any]]:
    """The top values, each with a `label` and a `count` as text.

    A value is left out unless it is surely more frequent than any that the sketch has forgotten.
    Among unique ids, those that remain are merely the last to have come.
    """
    top = [h for h in column["top"] if h["lower"] > h["upper"] - h["lower"]][:most]
    if column["n"] > 1 and top and top[0]["upper"] == 1:
        return []
    labels = shortened([cell(hitter["item"], item=True) for hitter in top], width)
    return [
        h | {"label": label, "count": f"{h['estimate']:,}{'+' if h['upper'] > h['lower'] else ''}"}
        for h, label in zip(top, labels, strict=True)
    ]


def shortened(texts: list[str], width: int) -> list[str]:
    """Long texts lose what they share, so that what tells them apart is left."""
    long = [text for text in texts if len(text) > width]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*long, strict=False))
    start = max(len(list(shared)) - 4, 0) if len(long) > 1 else 0
    labels = [_fitted(text, start, width) for text in texts]
    for label in {label for label in labels if labels.count(label) > 1}:
        alike = [place for place, other in enumerate(labels) if other == label]
        if len(alike) < len(texts):
            again = shortened([texts[place] for place in alike], width)
            for place, new in zip(alike, again, strict=True):
                labels[place] = new
    return labels


def _fitted(text: str, start: int, width: int) -> str:
    if len(text) <= width:
        return text
    text = "…" + text[min(start, len(text) - width + 1) :] if start > 1 else text
    half = width // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-(width - half - 1) :]}"
