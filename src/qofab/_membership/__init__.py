"""How one epoch hands over to the next. `handover` has the argument for all of it."""
