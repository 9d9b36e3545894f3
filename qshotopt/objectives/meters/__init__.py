"""Ways to measure the value that is reported: the objective at one point, over one or more jobs."""
