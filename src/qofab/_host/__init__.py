"""What a host does around a replica.

`runner` holds the policy, with no I/O, for both the trio `driver` and the simulator.
"""
