"""The exceptions and warnings that mvnjax raises."""


class ValidationError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SingularCovarianceError(ValueError):
    """A covariance matrix is singular and the call had `regularize=False`."""


class BackendError(ValidationError, RuntimeError):
    """The requested device is not there."""


class TooLargeError(ValidationError, MemoryError):
    """The job needs more memory than the machine has. Nothing was allocated for it."""


class MissingExtraError(ValidationError, ImportError):
    """An optional package is not installed. The message gives the command that installs it."""


class MVNWarning(UserWarning):
    """Something about the data or the result deserves a look."""


class ConvergenceWarning(MVNWarning):
    """The result is not a maximum of the likelihood."""
