"""Choosing a preset by its config."""

from sccm.model.compact.network import CompactNetwork
from sccm.model.config import CompactConfig, MediumConfig, PaperConfig
from sccm.model.interface import FROZEN, Network
from sccm.model.medium.network import MediumNetwork
from sccm.model.paper.network import PaperNetwork

__all__ = ["FROZEN", "Network", "build"]


def build(config: CompactConfig | PaperConfig) -> Network:
    """A network with fresh trainable weights."""
    if isinstance(config, MediumConfig):
        return MediumNetwork(config)
    return CompactNetwork(config) if isinstance(config, CompactConfig) else PaperNetwork(config)
