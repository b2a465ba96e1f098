"""The engines that we are compared with. Each runs on one thread, from a table of its own.

A function here loads an Arrow table as `t`, and returns a function from SQL to an Arrow table.
"""

import itertools
import re
import weakref
from functools import cache

import duckdb
import pyarrow as pa
from pyarrow import feather

from benchmarks import data

_numbers = itertools.count()


def in_duckdb(table=None):
    connection = duckdb.connect(config={"threads": 1})
    if table is not None:
        connection.from_arrow(table).create("t")
    return lambda sql: connection.sql(sql).to_arrow_table()


def in_datafusion(table=None):
    import datafusion

    settings = datafusion.SessionConfig().with_target_partitions(1)
    context = datafusion.SessionContext(settings).enable_url_table()
    if table is not None:
        context.register_record_batches("t", [table.to_batches(65_536)])
    return lambda sql: context.sql(sql).to_arrow_table()


@cache
def _clickhouse():
    """A process can have only one session."""
    from chdb.session import Session

    session = Session()
    session.query("set max_threads = 1, max_parsing_threads = 1")
    session.query("set use_query_cache = 0, schema_inference_use_cache_for_file = 0")
    return session


def in_clickhouse(table=None):
    session = _clickhouse()
    database = f"data_{next(_numbers)}"
    session.query(f"create database {database}")
    if table is not None:
        _load_into_clickhouse(table, f"{database}.t")

    def ask(sql):
        return session.query(re.sub(r"\bfrom t\b", f"from {database}.t", sql), "ArrowTable")

    weakref.finalize(ask, session.query, f"drop database {database} sync").atexit = False
    return ask


def _load_into_clickhouse(table, name):
    """A column with no nulls gets a type that cannot hold any, which ClickHouse reads sooner."""
    fields = [field.with_nullable(table[field.name].null_count > 0) for field in table.schema]
    path = data.scratch() / f"{name}.{id(table)}.arrow"
    feather.write_feather(table.cast(pa.schema(fields)), path, compression="uncompressed")
    _clickhouse().query(
        f"create table {name} engine = Memory as select * from file('{path}', 'Arrow') "
        "settings schema_inference_make_columns_nullable = 'auto'"
    )
    path.unlink()


ENGINES = {"DuckDB": in_duckdb, "ClickHouse": in_clickhouse, "DataFusion": in_datafusion}

# For each job, each engine's aggregate functions, with {} for the column.
DISTINCT = [
    ("DuckDB", "approx_count_distinct({})"),
    ("ClickHouse", "uniq({})"),
    ("ClickHouse", "uniqCombined({})"),
    ("DataFusion", "approx_distinct({})"),
]


def top(count):
    return [("DuckDB", f"approx_top_k({{}}, {count})"), ("ClickHouse", f"topK({count}, 10)({{}})")]


def quantile(q):
    return [
        ("DuckDB", f"approx_quantile({{}}, {q})"),
        ("ClickHouse", f"quantileDD(0.01, {q})({{}})"),
        ("ClickHouse", f"quantileTDigest({q})({{}})"),
        ("DataFusion", f"approx_percentile_cont({{}}, {q})"),
    ]


def label(engine, aggregate):
    return f"{engine} {aggregate.partition('(')[0]}"
