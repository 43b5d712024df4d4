"""The ClientApp: loads a node's data once a fit, answers, and keeps its errors to itself."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from logging import WARNING
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod
from flwr.common import log

from fedmix.errors import FedmixError, require, warn
from fedmix.federation.node import Node
from fedmix.federation.question import Question
from fedmix.federation.request import Request
from fedmix.federation.settings import whole
from fedmix.flower import false_privacy, ledger, records, rounds
from fedmix.flower.cache import ResidentContext, TableCache
from fedmix.flower.handlers import handling
from fedmix.flower.masked_reply import forget_sums, masked_reply, refuse_if_required
from fedmix.formats.model_file import Contents
from fedmix.model import Model, posterior_of
from fedmix.posterior import Posterior
from fedmix.recipes.catalogue import AnyRequest
from fedmix.schema import Table
from fedmix.schema.arrays import Arrays
from fedmix.schema.given import hold

NO_LABELS = (
    "fedmix sends no labels of categories or classes: with min-batches, it counts their clients "
    "only by a column that the node names. Set `client` in the node's config"
)
LARGEST = 1e250  # number in a question: beyond the square of any that a table may hold


def make_client_app(
    load: Callable[[Context], Any],
    *,
    on_model: Callable[[Context, Model, Posterior], None] | None = None,
    min_batches: int = 1,
    mods: Sequence[Mod] | None = None,
    app: ClientApp | None = None,
) -> ClientApp:
    """A ClientApp for the `FedMix` strategy.

    Args:
        load: returns the node's `(x, y, clients)`, in any form that `fedmix.fit` takes. Or it
            returns a dict of those arguments by name, with `exposure` or `sample_weight` too.
            It is called anew for each fit.
        on_model: called on the node at the end, with the model and its own clients' posterior.
        min_batches: above 1, the node answers only with sums over at least so many clients.
            The node config's `min-batches` can raise it.
        mods: Flower's mods, to wrap each message. Those for differential privacy are refused.
        app: your own ClientApp, to which fedmix is added. Its handlers get all other messages.
    """
    return serve(load, on_model, whole("min_batches", min_batches, 1), refusal, mods or (), app=app)


def serve(
    load: Callable[[Context], Any],
    on_model: Callable[[Context, Model, Posterior], None] | None,
    min_batches: int,
    on_error: Callable[[str, Exception], Error],
    mods: Sequence[Mod] = (),
    names_clients: Callable[[Context], bool] = lambda _: True,
    app: ClientApp | None = None,
) -> ClientApp:
    """`on_error` is told what the node was doing, and gives the error to reply with.

    `names_clients` says whether the node chose its column of clients itself. A run that chooses
    another could pass the true ids off as labels that many clients hold.
    """
    nodes: dict[tuple[int, int, str], Node] = {}  # under Ray, one process serves many nodes

    def node_of(context: Context, question: Question[Any], fit: str, remote: bool) -> Node:
        key = context.run_id, context.node_id, fit
        if key not in nodes:
            for stale in [old for old in nodes if old[0] != key[0] or old[1] == key[1]]:
                del nodes[stale]
            least = whole("min-batches", context.node_config.get("min-batches", 1), 1)
            least = max(least, min_batches)
            sends_labels = least == 1 or names_clients(context)
            if not sends_labels and question.asks_labels:
                log(WARNING, NO_LABELS)
            data = _load_cached(load, context, fit) if remote else _load(load, context)
            nodes[key] = Node(data, least, sends_labels)
        return nodes[key]

    def reply(message: Message, context: Context) -> Message:
        doing, last = "checking the question", False
        remote = message.metadata.run_id == context.run_id  # in one process, messages have no run
        remote &= not isinstance(context, ResidentContext)
        masked = rounds.is_masked(message.content)

        def answered(sharers: int = 1) -> tuple[Request[Any], Any]:
            nonlocal doing, last
            request = records.unpack(message.content, AnyRequest, LARGEST)
            question, charge = request.question, request.charge
            last = question.delivery is not None
            if ledger.own_budget(context.node_config) is not None:
                require(question.private, ledger.REQUIRED)
                require(names_clients(context), ledger.NO_CLIENT)
                request.blank()  # a question that fails without clients must not pass with some
            account = ledger.NodeLedger(context, message.metadata.run_id)
            noise = account.paid_noise(charge, sharers) if charge else None
            doing = "answering" if charge else "loading its data"
            with ledger.discreet() if charge else nullcontext():
                node = node_of(context, question, records.fit_of(message.content), remote)
                doing = "answering"
                answer = node.answer(request, noise, masked)
            doing, own = "keeping its results", node.preparation_for(request)
            with ledger.unheard() if charge else nullcontext():
                if on_model is not None and last:
                    privacy = account.privacy(charge) if charge else None
                    on_model(context, *_results(request, own.rows(request), privacy))
                for note in own.notes(request):
                    warn(note)
            doing = "answering"
            return request, answer

        try:
            false_privacy.refuse_callers()
            if masked:
                content = masked_reply(message.content, context, answered)
            else:
                refuse_if_required(context)
                request, answer = answered()
                content = records.pack(answer, request.question.answer_type, request.rounded)
            return Message(content, reply_to=message)
        except Exception as error:
            return Message(on_error(doing, error), reply_to=message)
        finally:
            if remote and last:
                TableCache(context).clear()

    def leave(message: Message, context: Context) -> Message:
        TableCache(context).clear()
        forget_sums(context)
        return Message(RecordDict(), reply_to=message)

    handlers = {"query": leave, "train": reply, "evaluate": reply}
    return handling(app, handlers, mods)


def refusal(doing: str, error: Exception) -> Error:
    """Flower would send the exception's text, which may quote the data."""
    known = isinstance(error, FedmixError)
    log(WARNING, "fedmix failed while %s: %s", doing, error, exc_info=not known)
    cause = error.cause if isinstance(error, FedmixError) else type(error).__name__
    return Error(records.REFUSED, f"while {doing}: {cause}")


def _results(
    request: Request[Any], rows: Arrays, privacy: dict[str, float] | None
) -> tuple[Model, Posterior]:
    fitted, standings = request.question.delivery
    model = Model(Contents.of(fitted, request.encoding, request.target, (), standings, privacy))
    if rows.device != "cpu":  # which may have no float64
        model = model.to(rows.device, rows.x.dtype)
    return model, posterior_of(model, rows)


def _load(load: Callable[[Context], Any], context: Context) -> Table | Arrays:
    loaded = load(context)
    if isinstance(loaded, Mapping):
        return hold(**loaded)
    return hold(*loaded) if isinstance(loaded, tuple | list) else hold(loaded)


def _load_cached(load: Callable[[Context], Any], context: Context, fit: str) -> Table | Arrays:
    cache = TableCache(context, fit)
    if (table := cache.read()) is not None:
        return table
    data = _load(load, context)
    if isinstance(data, Table):
        cache.write(data)
    return data
