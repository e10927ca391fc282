"""The constant of the paper that the method and its complexity bounds share."""


def progress_constant(p: int) -> float:
    """c_p, the minimum over r of 1 / (4 r^p) + 3 r^(p+2) / 8."""
    r = (2 * p / (3 * (p + 2))) ** (1 / (2 * p + 2))
    return 1 / (4 * r**p) + 3 * r ** (p + 2) / 8
