"""Threads that share a sketch take turns with it."""

import inspect
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pyarrow as pa
import pytest
from support import EXPORTED, filled, refused, template

import mergeable as mg
from mergeable.core.locks import Turn, is_in_turn
from mergeable.testing.inputs import example_data


@pytest.fixture(autouse=True)
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def together(*jobs):
    start = threading.Barrier(len(jobs))

    def run(job):
        start.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs, timeout=300))


def test_two_threads_update_one_kll():
    sketch, values = mg.KLL(), np.random.default_rng(0).normal(size=5000)
    together(*[lambda: [sketch.update(values) for _ in range(200)]] * 2)
    assert sketch.n == sketch.total == 2_000_000
    assert abs(sketch.rank(0) - np.mean(values <= 0)) < 0.02


@pytest.mark.parametrize("cls", EXPORTED)
def test_readers_see_only_whole_updates(cls):
    sketch = template(cls)
    rows = example_data(sketch)[:60]

    def read():
        seen = [pickle.loads(pickle.dumps(sketch)) for _ in range(8) if repr(sketch)]
        return {(each.n + each.nulls) % 60 for each in [*seen, sketch.copy()]}

    def write():
        for _ in range(8):
            sketch.update(rows)

    assert together(write, write, read, read)[2:] == [{0}, {0}]
    assert sketch.n + sketch.nulls == 16 * 60


@pytest.mark.parametrize("cls", [mg.KMV, mg.HyperLogLog, mg.KLL, mg.CountMin, mg.MisraGries])
def test_values_that_wait_after_add_are_seen_once_by_every_reader(cls):
    for _ in range(10):
        sketch = cls()
        for value in range(30_000):
            sketch.add(value)
        reads = [dask.delayed(getattr, pure=False)(sketch, "n") for _ in range(2)]
        assert dask.compute(*reads, scheduler="threads") == (30_000, 30_000)
        sketch.add(1).add(2)
        assert together(*[lambda s=sketch: s.n] * 3) == [30_002] * 3


def test_no_add_is_lost_between_threads():
    sketch = mg.CountMin()
    together(
        *[lambda: [sketch.add(7) for _ in range(80_000)]] * 3,
        lambda: [sketch.estimate(7) for _ in range(50)],
    )
    assert sketch.estimate(7) == sketch.n == 240_000


def test_opposite_merges_do_not_wait_for_each_other():
    a, b = mg.KMV().add(1), mg.KMV().add(2)
    together(lambda: [a | b for _ in range(200)], lambda: [b + a for _ in range(200)])
    assert (a + b).estimate() == 2


def test_a_member_and_its_bundle_take_turns():
    bundle, values = mg.Bundle(a=mg.KLL()), np.arange(3000.0)
    member = bundle["a"]
    together(*[lambda s=s: [s.update(values) for _ in range(100)] for s in (bundle, member)])
    assert bundle["a"].total == 600_000


# These look at what never changes, and take their turn later if they need one.
STATELESS = {"seed", "merge_kind", "on", "update", "add", "save"}


def is_required(parameter):
    return parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL


def queries(sketch):
    for name in dir(type(sketch)):
        member = inspect.getattr_static(sketch, name)
        if not name.startswith("_") and isinstance(member, property):
            yield name, lambda name=name: getattr(sketch, name)
        elif not name.startswith("_") and inspect.isfunction(member):
            parameters = inspect.signature(getattr(sketch, name)).parameters.values()
            arguments = ["n" if name == "to_pandas" else 1 for p in parameters if is_required(p)]
            yield name, lambda name=name, arguments=arguments: getattr(sketch, name)(*arguments)


@pytest.mark.parametrize("cls", EXPORTED)
def test_nothing_public_reads_the_state_out_of_turn(cls, monkeypatch):
    sketch, outside = filled(cls, 30), set()
    sketch = getattr(sketch, "sketch", sketch)
    state = {name for name in vars(sketch) if name.startswith("_")} - {"_members"}

    def spy(self, name):
        if self is sketch and name in state and not is_in_turn(self):
            outside.add(current)
        return object.__getattribute__(self, name)

    monkeypatch.setattr(cls, "__getattribute__", spy, raising=False)
    for current, query in queries(sketch):
        if current not in STATELESS:
            try:
                query()
            except mg.SketchError:
                continue
    assert not outside


def test_a_turn_holds_other_threads_back():
    sketch = mg.KMV().add(1)
    with ThreadPoolExecutor(1) as pool:
        with Turn(sketch):
            answer = pool.submit(sketch.estimate)
            with pytest.raises(TimeoutError):
                answer.result(0.05)
            sketch.add(2)
        assert answer.result() == 2


@pytest.mark.parametrize("blank", [mg.KLL(8), mg.MisraGries(3), mg.KMV(8)], ids=repr)
def test_a_generator_may_save_the_sketch_that_it_feeds(blank):
    sketch, saved = blank.copy(), []

    def values():
        for value in range(900_000):
            if value % 400_000 == 399_999:
                saved.append(mg.deserialize(sketch.serialize()).n)
            yield value

    assert sketch.update(values()).n == 900_000
    assert 0 < saved[0] < saved[1] < 900_000


@pytest.mark.parametrize(
    ("cls", "name"), [(mg.KLL, "k"), (mg.CountMin, "width"), (mg.HyperLogLog, "precision")]
)
def test_a_parameter_cannot_leave_its_buffers_behind(cls, name):
    sketch = cls()
    setattr(sketch, name, 16)
    assert sketch.update(range(9999)) == cls(16).update(range(9999))
    with refused(sketch, ValueError, name):
        setattr(sketch, name, 18)


@pytest.mark.parametrize("code", [-1, 2, 2**30])
def test_a_dictionary_code_out_of_range_is_refused(code):
    column = pa.DictionaryArray.from_arrays(pa.array([0, code], pa.int32()), ["a", "b"], safe=False)
    for sketch in (mg.KMV(), mg.MisraGries()):
        with refused(sketch, ValueError):
            sketch.update(column)


def test_a_sketch_becomes_a_cell_in_its_turn():
    sketch, values = mg.KLL(), np.arange(2000.0)

    def read():
        totals = (mg.tables.query(sketch, "total")[0].as_py() for _ in range(300))
        return {total % 2000 for total in totals}

    assert together(lambda: [sketch.update(values) for _ in range(600)], read)[1] == {0}
