"""What the errors of Qiskit and of its providers mean, beyond what any client's errors do."""

import re
from dataclasses import replace

from qiskit.exceptions import QiskitError

from qgnn.backends._jobs import failures
from qgnn.backends._jobs.failures import Diagnosis

# IBM's words for a job that it has stopped for running too long, as it would again.
_OUT_OF_TIME = re.compile(
    r"\b1305\b|execution time|ran (too long|longer)|MaxTimeout", re.IGNORECASE
)
_FAILED_CLASS = re.compile("JobFailure|MaxTimeout")
# IBM's name, and AQT's.
_UNKNOWN_JOB_CLASS = re.compile("JobNotFound|UnknownJob")
_OF_IBM_CLIENT = "RequestsApiError"


class FailedResultError(RuntimeError):
    """A job has ended with a result that says that it failed."""


class LostJobError(RuntimeError):
    """A job may have run, but there is no way to fetch it."""


def diagnose(error: Exception) -> Diagnosis:
    found, name = failures.diagnose(error), type(error).__name__
    if failures.http_status(error) is None:
        kinds = {kind.__name__ for each in failures.causes(error) for kind in type(each).__mro__}
        if _OF_IBM_CLIENT in kinds:
            # The request has ended without a status, so without an answer.
            found = replace(found, is_network=True, is_transient=True)
        elif isinstance(error, QiskitError) and not found.is_network:
            found = replace(found, is_refusal=not failures.is_garbled(error))
    if _OUT_OF_TIME.search(f"{name}: {error}"):
        found = replace(found, is_transient=False)
    return replace(
        found,
        has_failed=isinstance(error, FailedResultError) or bool(_FAILED_CLASS.search(name)),
        is_lost=(
            found.is_lost
            or isinstance(error, LostJobError)
            or bool(_UNKNOWN_JOB_CLASS.search(name))
        ),
    )
