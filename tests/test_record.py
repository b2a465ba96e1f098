"""Each sketch stores and answers what the record says. `pytest -k KLL` runs one sketch's part."""

import shutil

import edit_record
import pytest
from record import entries
from record.cases import cases_by_sketch
from record.subjects import PERMANENT
from support import EXPORTED

import mergeable as mg

MOST_SHOWN = 12


def differences(sketch):
    recorded = entries.read(entries.path_of(sketch))
    found = []
    for case in cases_by_sketch()[sketch]:
        try:
            entry = case.entry()
        except Exception as error:
            error.add_note(f"in the case {case.name}")
            raise
        if entries.differing(recorded[case.name], entry):
            found.append(entries.describe(case.name, recorded[case.name], entry))
    return found


@pytest.mark.parametrize("sketch", cases_by_sketch())
def test_a_sketch_matches_its_record(sketch):
    found = differences(sketch)
    if found:
        cases = len(cases_by_sketch()[sketch])
        lines = [f"{len(found)} of {cases} cases differ from the record:", *found[:MOST_SHOWN]]
        lines += [difference.splitlines()[0] for difference in found[MOST_SHOWN:]]
        lines.append('`python tests/edit_record.py show "CASE"` prints one in full.')
        pytest.fail("\n".join(lines), pytrace=False)


def test_the_record_has_every_class_and_exactly_the_cases():
    assert set(PERMANENT) < set(cases_by_sketch()) == {cls.__name__ for cls in EXPORTED}
    assert set(entries.FOLDER.glob("*/*")) == set(map(entries.path_of, cases_by_sketch()))
    for sketch, cases in cases_by_sketch().items():
        assert sorted(entries.read(entries.path_of(sketch))) == sorted(case.name for case in cases)


@pytest.mark.parametrize(
    "changed",
    [
        [("a", 1), ("b", 2.5), ("c", 7.0001)],
        [("a", 1), ("b", 7.0), ("c", 2.5)],
        [("a", 1.0), ("b", 2.5), ("c", 7.0)],
        [("a", 1), ("b", 2.5), ("d", 7.0)],
        [("a", 1), ("b", 2.5, "c", 7.0)],
    ],
)
def test_a_condensed_answer_shows_any_change_but_rounding(changed):
    def entry(answer):
        return {"top": entries.condensed(answer)}

    recorded = entry([("a", 1), ("b", 2.5), ("c", 7.0)])
    assert entries.differing(recorded, entry(changed)) == ["top"]
    assert entries.differing(recorded, entry([("a", 1), ("b", 2.5), ("c", 7 + 1e-14)])) == []


@pytest.fixture
def folder(tmp_path):
    """A copy of the record, for the tool to edit."""
    return shutil.copytree(entries.FOLDER, tmp_path / "record")


def drop_the_last_value(monkeypatch, cls):
    update = cls.update

    def broken(self, values, weights=None):
        return update(self, values[:-1], None if weights is None else weights[:-1])

    monkeypatch.setattr(cls, "update", broken)


def test_a_permanent_entry_cannot_be_changed(folder, monkeypatch):
    drop_the_last_value(monkeypatch, mg.SparseRecovery)
    assert "SparseRecovery(20, seed=7): int8, few\n    bytes: " in "".join(
        differences("SparseRecovery")
    )
    with pytest.raises(edit_record.RefusalError, match="permanent"):
        edit_record.rewrite("SparseRecovery", folder)
    with pytest.raises(edit_record.RefusalError, match="what is stored has changed"):
        edit_record.correct_answers("SparseRecovery", folder)
    assert edit_record.add("SparseRecovery", folder) == 0
    path = entries.path_of("SparseRecovery", folder)
    assert path.read_text() == entries.path_of("SparseRecovery").read_text()


def test_a_corrected_answer_is_recorded_and_the_bytes_stay(folder, monkeypatch):
    monkeypatch.setattr(mg.SparseRecovery, "recover", lambda self: "corrected")
    assert edit_record.correct_answers("SparseRecovery", folder) > 0
    old = entries.read(entries.path_of("SparseRecovery"))
    new = entries.read(entries.path_of("SparseRecovery", folder))
    changed = {name for case in old for name in entries.differing(old[case], new[case])}
    assert changed == {"recover", "answers"}


def test_an_improvable_entry_can_be_rewritten(folder, monkeypatch):
    drop_the_last_value(monkeypatch, mg.Morris)
    assert edit_record.rewrite("Morris", folder) == len(differences("Morris")) > 0
    assert edit_record.rewrite("Morris", folder) == 0
