"""Hashes of bytes, and random streams."""
