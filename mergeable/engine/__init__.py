"""What sketches by key are built on: tables of keys, runs of rows, the state of many groups."""
