"""The default mapping method: where and how long to count, so that the map's error falls fastest."""

from .method import MappingMethod
from .settings import MappingSettings

__all__ = ["MappingMethod", "MappingSettings"]
