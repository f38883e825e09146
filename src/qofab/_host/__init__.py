"""What a host does around a replica, with no I/O but the log.

`_driver` runs it under trio, and the simulator on a virtual clock.
"""
