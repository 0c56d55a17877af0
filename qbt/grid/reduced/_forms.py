"""The tables of the reduced forms of a classical grid."""

from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._lifting import Lifting
from qbt.grid.reduced._dense_form import DenseForm, project_dense
from qbt.grid.reduced._quadratic_form import QuadraticForm, project_quadratic
from qbt.grid.reduced._sampled_form import SampledForm, project_sampled
from qbt.systems._system import Form

# The order search ends where a run is no longer cheap: the quadratic form costs 2r³ for each
# right-hand side, and the sampled form a few r².
_QUADRATIC = Form(project_quadratic, highest=125)

#: The forms by the names that `reduce` takes.
FORMS = {
    "quadratic": _QUADRATIC,
    "lifted": _QUADRATIC,
    "sampled": Form(project_sampled, highest=400, power=2),
}

#: The forms that a saved file can hold.
SAVED_FORMS = DenseForm, QuadraticForm, SampledForm


def lifted_grid(lifting: Lifting) -> LiftedGrid:
    """The system that can be reduced to these forms."""
    return LiftedGrid(lifting, FORMS, project_dense)
