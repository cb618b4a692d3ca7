"""The independent check: queues run event by event, with no help from the solvers."""
