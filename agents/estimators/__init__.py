"""The estimators behind ``ModelFreeAgent``. Each puts data behind the oracle protocol.

A new one is a subclass of ``Estimator`` in a file of its own, and a line in this table.
"""

from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.estimators.local_model import Local
from sparsegain.agents.estimators.reinforce import Reinforce
from sparsegain.agents.estimators.temporal_difference import Auto, TemporalDifference
from sparsegain.agents.estimators.zeroth_order import ZerothOrder

ESTIMATORS: dict[str, type[Estimator]] = {
    "auto": Auto,
    "zeroth-order": ZerothOrder,
    "temporal-difference": TemporalDifference,
    "identified": Identified,
    "reinforce": Reinforce,
    "local": Local,
}
