"""A user's own cost function as a host.

The function never reaches its primitive. What it submits is taken down as *asks*, measured in jobs of the run's own,
and handed back. Its first call is answered with a measurement at the start, and a few *probes* with resamples of that.
They choose the first of three routes that fits, and a call that contradicts a route sends the run on to a later one:

    affine.py        a weighted sum of expectations on fixed circuits, minimized as any energy is
    chain_rule.py    any function of what fixed circuits give: shift rules, and the function's own slopes
    differences.py   anything else: calls at neighbouring points wait for one job together
"""
