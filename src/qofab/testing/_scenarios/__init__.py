"""The runs of `qofab simulate`. Each follows from one seed."""
