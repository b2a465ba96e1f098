"""The types that a user's editor must see. `package.sh` runs mypy on this."""

from typing import assert_type

import mergeable as mg
from mergeable.dask import sketch

users = mg.HyperLogLog().on("user")
assert_type(users, mg.HyperLogLog)
assert_type(users.update({"user": [1, 2]}).estimate(), float)
assert_type(sketch("events.parquet", users).compute(), mg.HyperLogLog)
assert_type(sketch("events.parquet", mg.Bundle(users=users)).compute(), mg.Bundle)

delays = mg.KLL().on("delay", by="carrier")
assert_type(delays, mg.Grouped[mg.KLL])
assert_type(sketch("flights.csv", delays).compute()["UA"], mg.KLL)
assert_type(mg.Grouped(mg.KMV()).on("user", by="day")["Monday"], mg.KMV)
assert_type(mg.Windowed(mg.KMV(), "1h", "5min").current(), mg.KMV)
assert_type(mg.merge([users, users]), mg.HyperLogLog)
