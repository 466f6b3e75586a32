from . import examples
from .certification import Certificate, Certifier, load_certifier
from .equations.lyapunov import solve_lyapunov
from .equations.sylvester import solve_sylvester
from .errors import *
from .models import LTISystem, ReducedModel, ReductionInfo
from .reduction import hankel_singular_values, reduce
