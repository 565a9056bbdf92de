from . import markov as markov
from . import static as static
from . import strategies as strategies
from . import walks as walks
from .audit.repair import repair as repair
from .certificate import Certificate as Certificate
from .certificate import read_certificates as read_certificates
from .certification.record import Verdict as Verdict
from .certifying import certify as certify
from .comparing import compare as compare
from .core.protocols import Draws as Draws
from .core.protocols import NoHitError as NoHitError
from .core.protocols import SamplerError as SamplerError
from .core.protocols import learner as learner
from .core.results import Estimate as Estimate
from .core.results import Exact as Exact
from .estimating import estimate as estimate
from .estimating import exact as exact
from .markov.models import Chain as Chain
from .prism.defaults import splitting as splitting
from .readers.query import read_model as read_model
from .static.limit_state import LimitState as LimitState
from .static.simulation import Simulation as Simulation
from .tails.request import tail as tail
from .walks.models import Ruin as Ruin
from .walks.models import SumTail as SumTail

__version__: str
