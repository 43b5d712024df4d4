"""fedmix's handlers on a ClientApp, beside any that it has already.

Flower takes one handler for each type of message, and offers no way to share one. So this file
alone reaches into a ClientApp.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod

from fedmix.errors import require
from fedmix.flower import false_privacy, records, rounds


def handling(
    app: ClientApp | None, handlers: Mapping[str, ClientAppCallable], mods: Sequence[Mod]
) -> ClientApp:
    """`handlers` by the type of message. The app's own mods wrap them too, and then `mods`."""
    app = ClientApp() if app is None else app
    require(isinstance(app, ClientApp), "app must be a Flower ClientApp")
    require(not app._call, "app must use @app.train() and @app.evaluate(), and not a client_fn")
    mods = [*app._mods, *mods]
    false_privacy.refuse_mods(mods)
    for kind, ours in handlers.items():
        for mod in reversed(mods):
            ours = partial(_past_refusals, mod, call_next=ours)
        theirs = app._registered_funcs.get(key := f"{kind}.default")
        app._registered_funcs[key] = ours if theirs is None else partial(_either, ours, theirs)
    return app


def _either(
    ours: ClientAppCallable, theirs: ClientAppCallable, message: Message, context: Context
) -> Message:
    is_ours = records.HEADER in message.content or rounds.is_masked(message.content)
    return (ours if is_ours else theirs)(message, context)


def _past_refusals(
    mod: Mod, message: Message, context: Context, call_next: ClientAppCallable
) -> Message:
    """Flower's own mods read a reply's content, and so fail on a refusal, which has none."""
    replies: list[Message] = []

    def noted(message: Message, context: Context) -> Message:
        replies.append(call_next(message, context))
        return replies[-1]

    try:
        return mod(message, context, noted)
    except ValueError:
        if replies and replies[-1].has_error():
            return replies[-1]
        raise
