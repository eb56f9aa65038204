"""Callbacks ``(problem, result_or_point) -> certificate`` that bound the error.

docs/certificates.md says which to trust, and when.
"""

from jtri_manopt.certificates._a_posteriori import APosteriori, APosterioriBound, Sharp
from jtri_manopt.certificates._a_priori import (
    APriori,
    APrioriBound,
    Convergence,
    ConvergenceCertificate,
    predicted_perturbation,
)
from jtri_manopt.certificates._bound import Bound, estimate_sigma
from jtri_manopt.certificates._callbacks import CallbackFailure
from jtri_manopt.certificates._enclosure import Enclosure, EnclosureBound
from jtri_manopt.certificates._local_minimum import (
    LocalMinimum,
    LocalMinimumCertificate,
)
from jtri_manopt.certificates._record import Certificate, CertificateError

__all__ = [
    "APosteriori",
    "APosterioriBound",
    "APriori",
    "APrioriBound",
    "Bound",
    "CallbackFailure",
    "Certificate",
    "CertificateError",
    "Convergence",
    "ConvergenceCertificate",
    "Enclosure",
    "EnclosureBound",
    "LocalMinimum",
    "LocalMinimumCertificate",
    "Sharp",
    "estimate_sigma",
    "predicted_perturbation",
]
