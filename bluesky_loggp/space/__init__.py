"""Search spaces, regions of them, and the designs and routes that fill them."""

from .search_space import SearchSpace
from .slice_space import SliceSpace

__all__ = ["SearchSpace", "SliceSpace"]
