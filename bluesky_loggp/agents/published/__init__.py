"""The method of Teixeira Parente et al., Nat. Commun. 14, 2246 (2023). Equation numbers are the paper's."""

from .method import PublishedMethod
from .settings import PublishedSettings

__all__ = ["PublishedMethod", "PublishedSettings"]
