"""An event loop whose clock jumps to the next timer, and on which one process at a time can be stalled."""

import asyncio
import contextvars
import functools
from types import SimpleNamespace

PROCESS = contextvars.ContextVar("process", default=None)


class Process:
    """Owns every task and timer that is started through `run`."""

    def __init__(self):
        self.stalled, self.timers, self.callbacks = False, [], []

    def run(self, function, *args):
        """Now, or when its stall ends."""
        context = contextvars.copy_context()
        context.run(PROCESS.set, self)
        asyncio.get_running_loop().call_soon(function, *args, context=context)

    def resume(self):
        """Timers come before what has arrived meanwhile, as in uvloop."""
        held, self.stalled, self.timers, self.callbacks = self.timers + self.callbacks, False, [], []
        for handle, callback, context in held:
            asyncio.get_running_loop().call_soon(_unless_cancelled, handle, callback, context=context)


def _unless_cancelled(handle, callback):
    if not handle.cancelled():
        callback()


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 1000.0
        self._selector = SimpleNamespace(select=self._jump)

    def time(self):
        return self._now

    def call_soon(self, callback, *args, context=None):
        return self._schedule(super().call_soon, "callbacks", callback, args, context)

    def call_at(self, when, callback, *args, context=None):
        return self._schedule(functools.partial(super().call_at, when), "timers", callback, args, context)

    def _schedule(self, schedule, held, callback, args, context):
        context = contextvars.copy_context() if context is None else context
        if (process := context.get(PROCESS)) is None:
            return schedule(callback, *args, context=context)

        def unless_stalled():
            if process.stalled:
                getattr(process, held).append((handle, functools.partial(callback, *args), context))
            else:
                callback(*args)

        handle = schedule(unless_stalled, context=context)
        return handle

    def _jump(self, seconds):
        assert seconds is not None, "every task waits, and no timer is set"
        self._now += seconds + 1e-7  # a turn takes some time, so that no two things happen at once

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass
