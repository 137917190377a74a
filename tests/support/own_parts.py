"""A user's own classes, as the stored models under ``fixtures`` name them."""

from sb3_rws import Weighting
from sb3_rws.settings import Positive


class Optimistic(Weighting):
    scale: Positive = 10.0

    def weights(self, batch, q):
        return len(batch) * (q(batch) / self.scale).softmax(dim=0)
