"""Names for an array of any type and shape, and for ways to work through a list."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Map = Callable[..., Iterable[Any]]  # `map` of one sequence, or a parallel one
