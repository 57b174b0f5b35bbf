"""Leaderboards turn scores into ranks, verdicts, and the results that users read and keep."""
