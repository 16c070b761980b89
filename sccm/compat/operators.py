"""TensorRT's operators and its limit on axes, from before exports were put through the real parser."""

import json
from pathlib import Path

MAX_RANK = 8
OPERATORS = frozenset(
    json.loads((Path(__file__).parent / "tensorrt_operators.json").read_text())["operators"]
)
