"""Scoring weights, choosing which to keep, and the penalty that prepares the rest."""
