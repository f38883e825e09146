"""Catching up across epochs, and bounding the history.

A node that is behind first learns the `closings` of the epochs that it missed. Then it fetches
their `blocks` from a peer's `archive`. If those are pruned, it needs one of the `snapshots`.
Inside the running epoch it catches up through `bcch._repair` and `vbc._log`.
"""
