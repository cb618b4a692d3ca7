"""The errors that qlib raises."""


class ModelError(ValueError):
    """A model or an argument is invalid. The message names it and says what to do."""


class UnstableQueueError(ModelError):
    """Work arrives at least as fast as it is served, so there is no steady state."""


class ConvergenceError(RuntimeError):
    """A calculation could not reach its stated accuracy, so no number is returned."""
