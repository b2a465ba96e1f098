"""JSON records: one object a line, over several lines each, or in an array."""
