"""Envelopes: their bytes, sealing them, and opening them once their place is final."""

from qofab.sealing._machine import Opener

__all__ = ["Opener"]
