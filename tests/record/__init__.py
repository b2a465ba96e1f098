"""The record: what each sketch stores and answers for fixed inputs. See docs/architecture.md.

This package uses only the public names of `mergeable`, so it runs against any release.
"""
