"""The regression gate, which compares a run with a committed baseline."""
