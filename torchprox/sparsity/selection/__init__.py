"""Scoring weights, choosing which to keep, and pulling the rest towards zero."""
