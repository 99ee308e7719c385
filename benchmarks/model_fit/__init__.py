"""ModelAgent on a simulated antiferromagnet, beside a grid followed by the same fit."""
