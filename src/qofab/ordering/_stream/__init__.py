"""The rule "stream": the paper's promise, from only the edges that the promise can need.

Let `votes(a, b)` count the lists that hold `a` and hold `b` later or not at all. Then `p` *blocks*
`m` if `2 * votes(m, p) < n - f`, and `m` *owes* `p` if `2 * votes(m, p) < n - f - kappa`. The
*rank* of an id, fixed for a step, is its (n - f)-th smallest position, then its (f + 1)-th
smallest, then the id. A step starts with an empty path and repeats:

1. If nothing is pending, stop. If the path is empty, put the lowest-ranked pending id on it.
2. Let `m` be the path's last id. If fewer than `n - f` lists hold it, stop.
3. Take the lowest-ranked pending id that blocks `m`. If it is on the path, take instead the
   lowest-ranked that blocks `m`, is not on the path and is blocked by no id on the path. If there
   is one, append it and repeat.
4. Otherwise take `m` off the path and deliver it. It is owed no longer, and every pending id that
   it owes is. If nothing is owed now, the fair set ends.

If the promise binds `a` before `b`, fewer than `(n - f - kappa) / 2` lists can ever have `b`
first. So should `b` go first it owes `a`, and its fair set stays open until `a` is delivered.

Nodes run `fast`. Tests hold it to the output of this text, written as code word for word.
"""
