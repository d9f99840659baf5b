"""What the observer tells the policy."""

from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known of the inner problem's s at one sample, in its scales.

    Attributes:
        measured: The sample's measurement.
        estimate: The best guess, shape (n,).
        box: The greatest and the least values that s can have, shape (2, n). It is `None` while the
            observer settles.
        load: The residual that is expected to last, shape (n,).
        continues: Whether the bound was carried on from the sample before, and not started anew.
    """

    measured: Array
    estimate: Array
    box: Array | None
    load: Array
    continues: bool
