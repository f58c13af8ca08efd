"""The errors and warnings that cvxmsbp raises."""

from cvxpy.error import DCPError, SolverError


class CvxmsbpError(Exception):
    """Base class of the errors that name a mistake in the input and its remedy."""


class InputError(CvxmsbpError, ValueError):
    """An argument or option has a value that cannot be used."""


class DataError(InputError):
    """A file or table cannot be read, or holds values that cannot be right."""


class ProblemError(InputError, DCPError):
    """A CVXPY problem has a form that the solve method does not take."""


class UnfitSolverError(ProblemError, SolverError):
    """The solver that was named is missing, or cannot take the problem."""


class NoPlanError(InputError):
    """No plan meets the target and the constraints, or none is best."""


class CvxmsbpWarning(UserWarning):
    """Base class of the warnings that cvxmsbp gives."""


class ConvergenceWarning(CvxmsbpWarning):
    """A solve stopped before its answer was shown to be stationary."""


class FallbackWarning(CvxmsbpWarning):
    """A fast path could not be used, and a slower one took its place."""


class DataWarning(CvxmsbpWarning):
    """The data look suspect, or were changed in a way that affects results."""


class PlanWarning(CvxmsbpWarning):
    """A plan or backtest does something that its user may not expect."""
