"""The networks' inputs for goals that are orientations, given as unit (w, x, y, z) quaternions."""

from itertools import combinations_with_replacement

import torch as th


def rotation_features(achieved: th.Tensor, desired: th.Tensor) -> th.Tensor:
    """The turn between two quaternions as axis times angle, at a coarse and a fine scale."""
    real = (achieved * desired).sum(dim=1, keepdim=True)
    imaginary = achieved[:, :1] * desired[:, 1:] - desired[:, :1] * achieved[:, 1:]
    imaginary = imaginary - th.linalg.cross(desired[:, 1:], achieved[:, 1:])
    sine = imaginary.norm(dim=1, keepdim=True)
    # The angle runs to 2 pi: the hand's reward tells q from -q.
    axis, angle = imaginary / sine.clamp(min=1e-8), 2 * th.atan2(sine, real)
    return th.cat([axis * angle, axis * angle.clamp(max=0.4)], dim=1)


def axes_of(quaternions: th.Tensor) -> th.Tensor:
    """Return the rotation matrices, whose columns are a body's three axes in the world's frame."""
    w, x, y, z = quaternions.unbind(dim=1)
    halves = [
        *(0.5 - y * y - z * z, x * y - z * w, x * z + y * w),
        *(x * y + z * w, 0.5 - x * x - z * z, y * z - x * w),
        *(x * z - y * w, y * z + x * w, 0.5 - x * x - y * y),
    ]
    return 2 * th.stack(halves, dim=1).view(-1, 3, 3)


class AxisMoments(th.nn.Module):
    """
    Even moments of a body's axes, which are equal for poses in which a symmetric body looks the same.

    An axis's second moments tell the poses of an egg, a cylinder or a box apart. A cube's take the fourth moments,
    summed over the axes.
    """

    pairs: th.Tensor
    quadruples: th.Tensor

    def __init__(self) -> None:
        super().__init__()
        pairs = list(combinations_with_replacement(range(3), 2))
        quadruples = [(pairs.index(four[:2]), pairs.index(four[2:])) for four in combinations_with_replacement(range(3), 4)]
        self.register_buffer("pairs", th.tensor(pairs).T.contiguous(), persistent=False)
        self.register_buffer("quadruples", th.tensor(quadruples).T.contiguous(), persistent=False)

    def forward(self, quaternions: th.Tensor) -> th.Tensor:
        second = _products(axes_of(quaternions), self.pairs)
        fourth = _products(second, self.quadruples).sum(dim=2)
        return th.cat([fourth, second[:, :, 1:].flatten(1)], dim=1)  # the first axis's follow from the other two's


def _products(values: th.Tensor, factors: th.Tensor) -> th.Tensor:
    return values.index_select(1, factors[0]) * values.index_select(1, factors[1])
