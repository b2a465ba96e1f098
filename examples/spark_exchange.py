"""A sketch table goes from Spark to us and back. `make spark` runs this; it needs Java 17.

Spark sketches Monday's events by country, we sketch Tuesday's and roll the two days up, and Spark
answers from the result. Half of Tuesday's users were there on Monday, and count once.
"""

import os
import sys
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

import mergeable as mg
from mergeable.dask import aggregate, rollup

USERS = {"is": 3, "lu": 300, "de": 200_000}  # on each day
FORMATS = {"users": "hll", "sessions": "theta", "ms": "kll:float64"}
PLAN = mg.Bundle(
    users=mg.HyperLogLog(12, hash="datasketches").on("user"),  # 12 is Spark's precision
    sessions=mg.KMV(hash="datasketches").on("session"),
    ms=mg.KLL().on("ms"),
)


def local_spark(folder: Path):
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def events(day: int) -> pd.DataFrame:
    users = np.concatenate([np.arange(count) + day * count // 2 for count in USERS.values()])
    return pd.DataFrame(
        {
            "country": np.repeat(list(USERS), list(USERS.values())),
            "user": users,
            "session": [f"session {user // 2}" for user in users],
            "ms": np.random.default_rng(day).lognormal(4 + day, 1, len(users)),
        }
    )


def exchange(spark, folder: Path) -> pd.DataFrame:
    """Spark's answers for both days."""
    events(0).to_parquet(folder / "monday.parquet")
    spark.sql(
        """SELECT country, hll_sketch_agg(user) AS users, theta_sketch_agg(session) AS sessions,
                  kll_sketch_agg_double(ms) AS ms
           FROM {monday} GROUP BY country""",
        monday=spark.read.parquet(str(folder / "monday.parquet")),
    ).write.parquet(str(folder / "theirs"))

    tuesday = aggregate(dd.from_pandas(events(1), 4), PLAN, by="country")
    tuesday.to_parquet(folder / "ours", write_index=False)
    both = rollup([folder / "theirs", folder / "ours"], by="country", formats=FORMATS)
    for column, format in FORMATS.items():
        both[column] = both[column].sketch.export_cells(format)
    both.to_parquet(folder / "both", write_index=False)

    answers = spark.sql(
        """SELECT country, hll_sketch_estimate(users) AS users,
                  theta_sketch_estimate(sessions) AS sessions,
                  kll_sketch_get_quantile_double(ms, 0.5) AS median
           FROM {both}""",
        both=spark.read.parquet(str(folder / "both")),
    )
    return pd.DataFrame([row.asDict() for row in answers.collect()]).set_index("country")


def exact() -> pd.DataFrame:
    return (
        pd.concat([events(0), events(1)])
        .groupby("country")
        .agg(
            users=("user", "nunique"),
            sessions=("session", "nunique"),
            median=("ms", lambda ms: ms.quantile(0.5, interpolation="lower")),
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, local_spark(Path(name)) as session:
        print(
            pd.concat({"Spark": exchange(session, Path(name)), "exact": exact()}, axis=1).round(1)
        )
