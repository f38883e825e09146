"""Checks for the parts that a host may bring: a store, a transport or a consensus."""
