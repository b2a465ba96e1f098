"""Change the record of what the sketches store and answer. docs/architecture.md says when to."""

import argparse
import sys
from pathlib import Path
from pprint import pprint

from record import entries
from record.cases import cases_by_sketch
from record.subjects import PERMANENT

import mergeable as mg


class RefusalError(Exception):
    """The change would break the promise that stored sketches merge with later ones."""


def add(sketch: str, folder: Path = entries.FOLDER) -> int:
    """Record the cases that have no entry yet, and return their number."""
    path = entries.path_of(sketch, folder)
    recorded = entries.read(path)
    new = {
        case.name: case.entry() for case in cases_by_sketch()[sketch] if case.name not in recorded
    }
    entries.write(path, recorded | new)
    return len(new)


def rewrite(sketch: str, folder: Path = entries.FOLDER) -> int:
    """Record a sketch whose algorithm has been improved, and return how many entries changed."""
    if sketch in PERMANENT:
        raise RefusalError(
            f"the record of {sketch} is permanent, since stored sketches must merge with new ones. "
            "If only a wrong answer has been corrected, use correct-answers."
        )
    return _update(sketch, folder, keep_state=False)


def correct_answers(sketch: str, folder: Path = entries.FOLDER) -> int:
    """Record corrected answers of a sketch that stores exactly what it did before."""
    return _update(sketch, folder, keep_state=True)


def _update(sketch: str, folder: Path, *, keep_state: bool) -> int:
    path = entries.path_of(sketch, folder)
    recorded = entries.read(path)
    changes = {}
    for case in cases_by_sketch()[sketch]:
        if case.name not in recorded:
            continue
        old = recorded[case.name]
        new = case.entry()
        changed = entries.differing(old, new)
        if keep_state and any(map(entries.is_state, changed)):
            raise RefusalError(
                f"what is stored has changed: {entries.describe(case.name, old, new)}"
            )
        if changed:
            # A float that differs only by rounding keeps its digits, so the diff stays small.
            changes[case.name] = {name: new[name] if name in changed else old[name] for name in new}
    entries.write(path, recorded | changes)
    return len(changes)


def show(name: str) -> None:
    """Print in full what one case stores and answers now."""
    cases = {case.name: case for group in cases_by_sketch().values() for case in group}
    if name not in cases:
        sys.exit(f"there is no case {name!r}")
    pprint(cases[name].find(), sort_dicts=False, compact=True)


def main() -> None:
    sketches = sorted(cases_by_sketch())
    edits = {"add": add, "rewrite": rewrite, "correct-answers": correct_answers}
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, edit in edits.items():
        commands.add_parser(name, help=edit.__doc__).add_argument("sketch", choices=sketches)
    commands.add_parser("show", help=show.__doc__).add_argument("case")
    arguments = parser.parse_args()
    print(f"mergeable is imported from {Path(mg.__file__).parent}", file=sys.stderr)
    if arguments.command == "show":
        show(arguments.case)
        return
    try:
        count = edits[arguments.command](arguments.sketch)
    except RefusalError as error:
        sys.exit(f"refused: {error}")
    print(f"{arguments.sketch}: {count} entries written")


if __name__ == "__main__":
    main()
