"""The process of Teixeira Parente et al., Nat. Commun. 14, 2246 (2023). Equation numbers are the paper's."""
