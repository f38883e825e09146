"""Bounded history: snapshots, pruning, and joining from a snapshot. Start with `retention`."""
