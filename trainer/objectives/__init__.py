"""Each preset's supervision: the targets that a pair gives, and the loss against them."""

from sccm.model.compact.network import CompactNetwork
from sccm.model.interface import Network
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.base import Objective


def objective_for(network: Network, shares: AugmentConfig) -> Objective:
    if isinstance(network, CompactNetwork):
        from sccm.trainer.objectives.compact import CompactObjective

        return CompactObjective(network, shares)
    from sccm.model.paper.network import PaperNetwork
    from sccm.trainer.objectives.paper import PaperObjective

    assert isinstance(network, PaperNetwork)
    return PaperObjective(network)
