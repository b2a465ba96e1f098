"""The table of keys, their order and their checks, against plain Python."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.ingest.containers import open_source
from mergeable.values import keylist
from mergeable.values.identity import is_encoding
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def keys_of(batch):
    return open_source(batch).read(10**9).keys()


BATCHES = {
    "small integers": lambda numbers: keys_of(numbers),
    "large integers": lambda numbers: keys_of((numbers - 9) << 40),
    "strings": lambda numbers: keys_of([str(n) * (n % 7) for n in numbers.tolist()]),
    "one payload in several kinds": lambda numbers: keys_of(
        [(None, n, n.to_bytes(8, "little"), (n,))[n // 3 % 4] for n in numbers.tolist()]
    ),
    "codes": lambda numbers: keys_of(list(map(str, range(40)))).take(numbers % 40),
}


@pytest.mark.parametrize("distinct", [30, 60_000])
@pytest.mark.parametrize("batch", BATCHES.values(), ids=BATCHES)
def test_a_key_table_numbers_values_as_a_dict_does(batch, distinct):
    random = np.random.default_rng(0)
    table = KeyTable()
    truth = {}
    for size in (1, 300, distinct, 5, distinct):
        keys = batch(random.integers(0, distinct, size))
        pairs = keys.pairs()
        assert table.find(keys).tolist() == [truth.get(pair, -1) for pair in pairs]
        assert table.intern(keys).tolist() == [truth.setdefault(p, len(truth)) for p in pairs]
        table.shrink()
        if size == 5:
            table.retain(np.arange(1, len(table), 2))
            truth = {pair: number for number, pair in enumerate(list(truth)[1::2])}
    for twin in (table, copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert twin.keys().pairs() == list(truth)
        assert twin.find(table.keys()).tolist() == list(range(len(truth)))
        assert twin.styles == table.styles


def test_the_keys_of_a_table_outlive_its_changes():
    table = KeyTable()
    table.intern(keys_of(["a", "b"]))
    before = table.keys()
    table.intern(keys_of(list(map(str, range(1000)))))
    table.retain(np.array([1, 7]))
    assert (before.to_list(), table.keys().to_list()) == (["a", "b"], ["b", "5"])


def test_many_values_are_sought_in_a_small_table():
    table = KeyTable()
    assert (table.find(keys_of(np.arange(9999))) == -1).all()
    table.intern(keys_of([5, 3]))
    assert table.find(keys_of(np.arange(9999))).tolist() == [-1, -1, -1, 1, -1, 0] + [-1] * 9993


@given(
    st.lists(st.integers(-(2**63), 2**62) | st.floats(allow_nan=False), max_size=40),
    st.lists(st.text("ab\0é", max_size=20), max_size=40),
)
def test_numbers_sort_by_value_and_before_text(numbers, texts):
    items = texts + numbers
    order = canonical_order(keys_of(items))
    assert [items[i] for i in order] == sorted(numbers) + sorted(texts)


def test_each_run_is_sorted_by_rank_and_then_by_value():
    random = np.random.default_rng(0)
    texts = [f"a long shared prefix {n}" for n in random.integers(0, 50, 500)]
    ranks = random.integers(-2, 2, 500)
    order = canonical_order(keys_of(texts), np.array([0, 1, 1, 200, 500]), ranks)
    assert order.tolist() == sorted(range(500), key=lambda i: (i > 0, i > 199, ranks[i], texts[i]))


@given(
    st.sampled_from(Kind),
    st.binary(max_size=20) | st.binary(min_size=8, max_size=8) | st.text().map(str.encode),
)
def test_a_key_that_is_not_in_doubt_is_valid(kind, payload):
    keys = Keys.of_pairs([(kind, payload)])
    if not keylist.pairs(keys, only_doubtful=True):
        assert is_encoding(*keys.pairs()[0])


@given(st.lists(st.sampled_from(b"a\x80\x8f\x90\xa0\xbf\xc1\xc2\xe0\xed\xf0\xf4\xf5"), max_size=5))
def test_text_is_in_doubt_only_if_it_is_malformed(numbers):
    keys = Keys.of_pairs([(Kind.TEXT, bytes(numbers))])
    assert bool(keylist.pairs(keys, only_doubtful=True)) != is_encoding(Kind.TEXT, bytes(numbers))


def test_tuples_of_one_length_come_apart():
    rows = [(1, "a", None), (2.5, "", (3,))]
    fields = keys_of(rows).fields()
    assert list(zip(*(field.to_list() for field in fields), strict=True)) == rows
    assert keys_of([(1, 2), (1,)]).fields() is None
