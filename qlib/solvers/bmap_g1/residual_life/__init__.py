"""Counts of arrivals jointly with the residual life of a duration, for the transforms of waits.

`count_table` gives the counts in any time, `propagator` carries a series across a panel by them,
and `grid` sweeps over the panels. `discounted_counts` and `accepted_arrivals` make transforms of
the grid's tables.
"""
