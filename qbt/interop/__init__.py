"""qbt and pyMOR, both ways. Importing this imports pyMOR."""

from qbt.interop._models import QuadraticOperator, from_pymor, to_lti, to_pymor
from qbt.interop._reductor import QuadraticBTReductor

__all__ = ["QuadraticBTReductor", "QuadraticOperator", "from_pymor", "to_lti", "to_pymor"]
