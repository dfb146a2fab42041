from . import datasets as datasets
from .api.fit import fit as fit
from .api.mlest import mlest as mlest
from .api.monotone import is_monotone as is_monotone
from .api.monotone import mlest_monotone_closed_form as mlest_monotone_closed_form
from .api.monotone import monotone_permutation as monotone_permutation
from .api.solution import MVNParams as MVNParams
from .api.solution import MVNSolution as MVNSolution
from .core.blocks import PatternBlocks as PatternBlocks
from .core.gaussian import Gaussian as Gaussian
from .core.likelihood import neg2_loglik as neg2_loglik
from .core.prepare import prepare as prepare
from .core.result import Fit as Fit
from .core.result import Status as Status
from .core.rows import conditional_mean as conditional_mean
from .data.design import MVNDesign as MVNDesign
from .errors import BackendError as BackendError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import MVNWarning as MVNWarning
from .errors import SingularCovarianceError as SingularCovarianceError
from .errors import TooLargeError as TooLargeError
from .errors import ValidationError as ValidationError
from .solvers.bfgs import BFGS as BFGS
from .solvers.em import EM as EM
from .solvers.monotone import Monotone as Monotone

__version__: str
