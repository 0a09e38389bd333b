"""The public names of the core."""

from .errors import BilevelError, Checks, NonFiniteError
from .groups import Group
from .hypergradient import hypergradient
from .kronecker import Kronecker
from .mirrors import Adagrad, DiagonalMirror, Euclidean, Mirror, RMSProp, TorchOptimizer
from .problems import SharedProblem
from .projection import Projection
from .regularizers import L1, Box, ElasticNet, Regularizer, Simplex
from .schedules import Constant, Cosine, Linear, Schedule
from .solvers.adavspag import AdaPAG, AdaVSPAG
from .solvers.base import Solver, SolverState, Stride, Update
from .solvers.damped import MGBiO, MSGBiO, VRBiAdam, VRMSGBiO
from .solvers.galet import GALET
from .solvers.lower_only import LowerOnly
from .solvers.unrolled import Unrolled
from .solvers.value_gaps import BOME, VPBGD

__all__ = [
    "BOME",
    "GALET",
    "L1",
    "VPBGD",
    "AdaPAG",
    "AdaVSPAG",
    "Adagrad",
    "BilevelError",
    "Box",
    "Checks",
    "Constant",
    "Cosine",
    "DiagonalMirror",
    "ElasticNet",
    "Euclidean",
    "Group",
    "Kronecker",
    "Linear",
    "LowerOnly",
    "MGBiO",
    "MSGBiO",
    "Mirror",
    "NonFiniteError",
    "Projection",
    "RMSProp",
    "Regularizer",
    "Schedule",
    "SharedProblem",
    "Simplex",
    "Solver",
    "SolverState",
    "Stride",
    "TorchOptimizer",
    "Unrolled",
    "Update",
    "VRBiAdam",
    "VRMSGBiO",
    "hypergradient",
]
