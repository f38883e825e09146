"""How a node deals with its peers, whatever the subject and whichever epochs they are in.

`positions` tells how far each node is, and `fetch` asks for what this one lacks. The answer goes
through `Link.serve` of `_kernel.links`, and signatures are gathered in a `_kernel.tally`.
"""
