"""A node's replies in a secure fit. Its secrets stay in `Context.state`, in its own memory."""

from collections.abc import Callable
from typing import Any

from flwr.app import ConfigRecord, Context, RecordDict

from fedmix.errors import FedmixError, require
from fedmix.federation.request import Request
from fedmix.federation.secure_sum.member import Member
from fedmix.federation.secure_sum.messages import (
    FEWEST_NODES,
    Advertise,
    Mask,
    Masked,
    Share,
    Unmask,
)
from fedmix.federation.settings import whole
from fedmix.flower import records, rounds

KEPT = "fedmix-sum-"  # and the sum's id
REQUIRED = "the node's config requires secure aggregation; set `secure` for the run"

Answering = Callable[[int], tuple[Request[Any], Any]]  # given the fewest nodes in the sum


def refuse_if_required(context: Context) -> None:
    """For a question that is asked in the open."""
    config = context.node_config
    secure = config.get("secure", False)
    require(isinstance(secure, bool), "`secure` in the node's config must be true or false")
    require(not secure and "secure-min-nodes" not in config, REQUIRED)


def fewest_nodes(context: Context) -> int | None:
    """In a sum that the node joins, if its config says."""
    fewest = context.node_config.get("secure-min-nodes")
    return None if fewest is None else whole("secure-min-nodes", fewest, FEWEST_NODES)


def masked_reply(content: RecordDict, context: Context, answer: Answering) -> RecordDict:
    """A message holds one round of a sum, and may hold an earlier round of the next sum."""
    members: dict[str, Member] = {}
    replies: list[object] = []

    def member(sum_id: str) -> Member:
        kept = context.state.config_records.get(KEPT + sum_id)
        if kept is None:
            raise FedmixError("it has lost its keys to this masked sum, and will join a later one")
        return members.setdefault(sum_id, rounds.parsed(kept, Member))

    if mask := rounds.find(content, Mask):
        replies.append(_input(member(mask.sum_id), mask, content, answer))
    elif records.HEADER in content:
        answer(1)  # a node outside the sum still gets the model
    if unmask := rounds.find(content, Unmask):
        replies.append(member(unmask.sum_id).unmask(unmask))
    if share := rounds.find(content, Share):
        replies.append(member(share.sum_id).share(share))
    if advertise := rounds.find(content, Advertise):
        if KEPT + advertise.sum_id not in context.state:
            members[advertise.sum_id] = Member(fewest_nodes(context) or FEWEST_NODES)
        replies.append((members.get(advertise.sum_id) or member(advertise.sum_id)).keys())
        forget_sums(context)
    for sum_id, one in members.items():
        context.state[KEPT + sum_id] = ConfigRecord(vars(one))
    return rounds.pack(*replies)


def _input(member: Member, order: Mask, content: RecordDict, answer: Answering) -> Masked:
    """A noisy answer is replayed if it is asked for again, as fresh noise would change it."""
    if member.replay:
        return Masked(member.replay)
    (request, own), form = answer(max(member.threshold, 1)), rounds.form_in(content)
    packing = form.packing(own)
    masked = member.mask(order, packing.pack(form.integers(own)), packing.size)
    if request.question.private:
        member.replay = masked.value
    return masked


def forget_sums(context: Context) -> None:
    for name in [name for name in context.state if name.startswith(KEPT)]:
        del context.state[name]
