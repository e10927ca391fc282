from matplotlib.axes import Axes


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot chooses a backend, which a caller who brings axes may not want.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
