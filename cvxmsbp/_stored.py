"""Migrations of what earlier releases stored: the one place that knows the old formats.

Each function takes the state that an earlier release pickled, and returns today's. A class calls it
from ``__setstate__``. The module imports nothing from the package, so that every layer can use it.
"""
