"""A node: it holds rows, checks each question, and answers it for all its batches at once."""

from dataclasses import replace
from typing import Any

import torch

from fedmix.errors import require
from fedmix.federation.dp.noise import Noise
from fedmix.federation.dp.rows import PrivateRows
from fedmix.federation.exact_rows import ExactRows
from fedmix.federation.preparation import Preparation
from fedmix.federation.request import Request
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays


class Node:
    def __init__(
        self, data: Table | Arrays, min_batches: int = 1, sends_labels: bool = True
    ) -> None:
        self._exact = ExactRows(data, min_batches, sends_labels)
        self._private = PrivateRows(data, min_batches, sends_labels)

    def preparation_for(self, request: Request[Any]) -> Preparation:
        return self._private if request.question.private else self._exact

    @torch.inference_mode()
    def answer(
        self, request: Request[Any], noise: Noise | None = None, masked: bool = False
    ) -> Any:
        """A private question needs its `noise`. A `masked` answer goes into a secure sum."""
        own = self.preparation_for(request)
        view, least = own.view(request), own.min_batches
        if least > 1 and len(own.loaded.y):
            key = request.target, len(view.data().y)
            clients = own.kept("clients", key, lambda: len(set(view.data().clients)))
            require(clients >= least, f"the node has fewer clients than min-batches, {least}")
        if request.whitening is not None:
            request.question.check(request.whitening.width)
        view = replace(view, min_batches=least, sends_labels=own.sends_labels)
        return request.question.answer(replace(view, masked=masked, noise=noise))
