"""`plot_heads`, the layer-by-head map for a notebook."""

import io

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.report import plots

_PANELS = {
    1: ("",),
    3: ("Context against response", "Image against text", "System against user text"),
    4: ("System text", "Image", "User's text", "Response"),
}


class _ShownFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=100)
        return file.getvalue()


def plot_heads(values: ArrayLike, title: str = "") -> Figure:
    """Draws a number for each head, with the layers upward and the heads across.

    Args:
      values: One token's allocations [L, H, 4], its residuals or the terms of its logit [L, H, 3],
        or any other numbers [L, H]. Those from 0 to 1 are drawn in blue, and others around zero.
      title: The figure's heading.

    Returns:
      A Matplotlib figure, with one panel for each source or balance.
    """
    array = np.asarray(values, float)
    maps = array[..., None] if array.ndim == 2 else array
    if maps.ndim != 3 or maps.shape[2] not in _PANELS or not maps.size:
        raise RoleBreakError(
            f"plot_heads takes [L, H], [L, H, 3] or [L, H, 4], not {list(array.shape)}. Choose one "
            "token, as in trace.allocations[0], or average over the tokens."
        )
    if not np.isfinite(maps).all():
        raise RoleBreakError("The values hold NaN or infinity.")
    panels, are_shares = _PANELS[maps.shape[2]], 0 <= maps.min() <= maps.max() <= 1 + 1e-4
    with plots.styled():
        figure = _ShownFigure((1.8 + 2.2 * len(panels), 4))
        plots.head_grids(figure, {"": maps}, panels, "", signed=not are_shares)
        if title:
            figure.suptitle(title)
    return figure
