"""The `medium` preset. Its proposer makes the first pass, and the `compact` model's parts do the rest."""

from sccm.model.compact.network import CompactNetwork
from sccm.model.config import MediumConfig
from sccm.model.medium.proposer import Proposer


class MediumNetwork(CompactNetwork):
    config: MediumConfig

    def __init__(self, config: MediumConfig) -> None:
        super().__init__(config)
        self.proposer = Proposer(config.proposer)
