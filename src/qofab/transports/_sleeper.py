"""Where one task sleeps until another wakes it."""

import trio


class Sleeper:
    """A `ParkingLot` for a single task. It is cheaper, and `wake` is called for every frame."""

    def __init__(self) -> None:
        self._task: trio.lowlevel.Task | None = None

    @trio.lowlevel.enable_ki_protection
    async def sleep(self) -> None:
        self._task = trio.lowlevel.current_task()
        await trio.lowlevel.wait_task_rescheduled(self._abort)

    @trio.lowlevel.enable_ki_protection
    def wake(self) -> None:
        """Does nothing if the task is not asleep."""
        if task := self._task:
            self._task = None
            trio.lowlevel.reschedule(task)

    def _abort(self, _: object) -> trio.lowlevel.Abort:
        self._task = None
        return trio.lowlevel.Abort.SUCCEEDED
