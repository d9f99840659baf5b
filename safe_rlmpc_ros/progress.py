"""A progress bar for slow preparation."""

import threading

from tqdm import tqdm


class ProgressBar(tqdm):
    """A bar of `total` steps on the error stream, if that is a terminal. It leaves no line behind.

    `update(0)` shows that a long step is still going.
    """

    # tqdm's own thread would outlast the bar, and make it unsafe to fork.
    monitor_interval = 0

    def __init__(self, description: str, total: int) -> None:
        super().__init__(
            desc=description,
            total=total,
            disable=None,
            leave=False,
            miniters=0,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]",
        )


# The default lock is one between processes, which may start a process to look after it.
ProgressBar.set_lock(threading.RLock())
