"""The parts of the trio driver behind `qofab.open_node`."""
