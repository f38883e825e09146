"""What runs `_host.runner` under trio, and what the tasks of a `Node` wait on.

`loop` takes the turns, and alone writes to the `store`. The other modules serve one kind of caller
each. They read the store between two turns, and reach the replica through the runner.
"""
