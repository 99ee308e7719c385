"""The names under which kernels and symmetries stand in stored runs."""

from ..storage import declare_kinds
from .base import Constant, Kernel, Product, Sum
from .crystal import CrystalSymmetry
from .stationary import RBF, Additive, Exponential, Matern, Multiplicative
from .symmetry import Mirror, Operations, Periodic, Rotation, Symmetric, Symmetry
from .tied import Anova, Isotropic
from .varying import Channels, NonStationary, Scaled

declare_kinds(
    Kernel,
    {
        "Additive": Additive,
        "Anova": Anova,
        "Channels": Channels,
        "Constant": Constant,
        "Exponential": Exponential,
        "Isotropic": Isotropic,
        "Matern": Matern,
        "Multiplicative": Multiplicative,
        "NonStationary": NonStationary,
        "Product": Product,
        "RBF": RBF,
        "Scaled": Scaled,
        "Sum": Sum,
        "Symmetric": Symmetric,
    },
)
declare_kinds(
    Symmetry,
    {
        "CrystalSymmetry": CrystalSymmetry,
        "Mirror": Mirror,
        "Operations": Operations,
        "Periodic": Periodic,
        "Rotation": Rotation,
    },
)
