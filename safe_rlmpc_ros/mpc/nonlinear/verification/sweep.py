"""Step 7: where the body can be between the samples, given a tube's boxes at the samples.

While each rate stays within its bounds, the state stays in the hull of a sample's box and of that
box moved by the sample time times those bounds. A residual in W is taken to build up evenly over
its sample. Equations in discrete time say nothing about the time between, so there the state is
taken to move in a straight line.
"""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import INTEGRATION_ERROR
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.motion import Motion
from safe_rlmpc_ros.scene.body import Body, Sweep

# So many samples stand for all time, since infinity times an obstacle's speed of zero is no number.
FOR_EVER = 1e18
SIDES = np.array([-1.0, 1.0])[:, None, None]


class Sweeper:
    """Turns tubes into sweeps. A box has its least values first, and is in its signals' own units.

    Args:
        ending: How the plans end.
        body: The shape that must keep clear.
        cells: Boxes that cover the ranges of the unknowns.
        noise: The half-widths of a box around W in scales, shape (n,).

    Attributes:
        noise: The same in the states' own units, unless it is only the error of integration.
    """

    def __init__(self, ending: Ending, body: Body, cells: Cells, noise: Array) -> None:
        dynamics = ending.dynamics
        problem = dynamics.problem
        self._ending = ending
        self._dynamics = dynamics
        self._body = body
        self._motion = problem.derived(Motion) if dynamics.equations.duration else None
        least = (cells.centres - cells.radii).min(axis=0)
        most = (cells.centres + cells.radii).max(axis=0)
        self._unknowns = dynamics.unknowns(np.array([least, most]))
        # The bounds on the rates integrate nothing, so they need no room for that error.
        is_declared = ~np.isclose(noise, INTEGRATION_ERROR, rtol=1e-6, atol=0.0)
        self.noise = is_declared * noise * dynamics.scale[: dynamics.n]
        self._late = math.ceil(problem.safety.lateness / problem.sample_time)

    def sweep(
        self, x: Array | None, extent: Array, moving_samples: float, is_pursued: bool = False
    ) -> Sweep | None:
        """Return the sweep for all time, or `None` if the motion has no bound.

        Args:
            x: The present state in scales, shape (nx,), or `None` if only the first box holds it.
            extent: The tube from now on, as `Tube` has it.
            moving_samples: For how many samples the plant is not at rest. It may be infinite.
            is_pursued: Whether an obstacle moves. Only then is it worth finding the earlier samples
                in which the plant counts as at rest.
        """
        dynamics = self._dynamics
        n = dynamics.n
        boxes = extent[::-1, :, : dynamics.nz].copy()
        if x is not None:
            boxes[:, 0, : dynamics.nx] = x
        inputs = self._acting_inputs(boxes)
        is_standing = self._ending.is_standing(inputs, moving_samples)
        # Once the plant stands for good, the last interval's end holds it.
        count = int(np.flatnonzero(~is_standing).max(initial=0)) + 1
        states = boxes[..., :n] * dynamics.scale[:n]
        if self._motion is None:
            starts = states[:, :count]
            following = np.minimum(np.arange(1, count + 1), dynamics.stages - 1)
            ends = np.where(is_standing[:count, None], starts, states[:, following])
            passed = starts
        else:
            acting = inputs[:, :count] * dynamics.scale[dynamics.nx :]
            moves = self._moves(states[:, :count], acting, is_standing[:count])
            if moves is None:
                return None
            starts = self._tightened(states[:, :count], moves)
            ends = starts + moves
            passed = starts + SIDES * np.maximum(SIDES * moves, 0.0)
        samples = np.arange(1.0, count + 1)
        is_moving = ~is_standing[:count] & (samples <= moving_samples)
        if is_pursued:
            boxes = np.concatenate([passed / dynamics.scale[:n], inputs[:, :count]], axis=2)
            is_moving &= ~self._ending.is_resting(boxes)
        if moving_samples > dynamics.stages:
            # The last interval stands for all later ones.
            samples[-1] = min(moving_samples, FOR_EVER)
        return self._swept(starts, ends, samples * dynamics.problem.sample_time, is_moving)

    def _acting_inputs(self, boxes: Array) -> Array:
        """Return a box around all commands that can act in each sample, in scales: (2, stages, m).

        That is the one sent a delay earlier, and under `safety.lateness` those before it too.
        """
        dynamics = self._dynamics
        problem = dynamics.problem
        sent = boxes[:, 0, dynamics.n : dynamics.nx].reshape(2, -1, dynamics.m)
        commands = np.concatenate([sent, boxes[:, :, dynamics.nx :]], axis=1)
        forgotten = problem.delay + self._late - problem.memory
        if forgotten > 0:
            # A command that x no longer holds is within a rate step of the next.
            step = problem.limits.input_step / dynamics.scale[dynamics.nx :]
            older = commands[:, :1] + SIDES * np.arange(forgotten, 0, -1)[:, None] * step
            commands = np.concatenate([older, commands], axis=1)
        oldest = max(-forgotten, 0)
        windows = [commands[:, oldest + k :][:, : dynamics.stages] for k in range(self._late + 1)]
        least, most = np.stack(windows, axis=1)
        inputs = np.array([least.min(axis=0), most.max(axis=0)])
        # The last stage is all later time, in which the commands that are still to come act too.
        inputs[0, -1] = commands[0, oldest + dynamics.stages - 1 :].min(axis=0)
        inputs[1, -1] = commands[1, oldest + dynamics.stages - 1 :].max(axis=0)
        return inputs

    def _moves(self, states: Array, inputs: Array, is_standing: Array) -> Array | None:
        """Return a box around each sample's whole move, shape (2, samples, n)."""
        assert self._motion is not None
        if is_standing.all():
            return np.zeros(states.shape)
        noise = SIDES * self.noise
        rates = self._motion.rates(states + noise, inputs, self._unknowns)
        if rates is None:
            return None
        moves = self._dynamics.problem.sample_time * rates + noise
        return np.where(is_standing[:, None], 0.0, moves)

    def _tightened(self, states: Array, moves: Array) -> Array:
        """Cut each box down to what the moves before it can reach from the present state.

        So a state that cannot change, such as the place of a base that only turns, stays exact.
        """
        # The last stage stands for all later time, which no sum of moves bounds.
        count = min(states.shape[1], self._dynamics.stages - 1)
        reached = states[:, :1] + moves[:, : count - 1].cumsum(axis=1)
        tight = states.copy()
        tight[0, 1:count] = np.maximum(states[0, 1:count], reached[0])
        tight[1, 1:count] = np.minimum(states[1, 1:count], reached[1])
        return tight

    def _swept(self, starts: Array, ends: Array, ahead: Array, is_moving: Array) -> Sweep:
        """Return the body's sweep while the state goes evenly from one box into another."""
        body = self._body
        count = len(ahead)
        low, high = np.concatenate([starts, ends], axis=1)
        middle = (low + high) / 2
        half = np.abs(high - low) / 2
        placed = body.at(middle)
        half_widths = half[:, body.position]
        radius = placed.radius[:count]
        if body.heading is not None:
            doubt = half[:, body.heading]
            turn = middle[count:, body.heading] - middle[:count, body.heading]
            radius = radius + body.lever * doubt[:count]
            # After a share t of the sample, a corner's arc is within t · lever · turn² / 2 of its
            # chord. Only the end is widened, so that a body which touches something can leave.
            growth = np.maximum(doubt[count:] - doubt[:count], 0.0) + turn**2 / 2
            half_widths[count:] += body.lever * growth[:, None]
        half_widths = half_widths[:, None].repeat(len(body.footprint), axis=1)
        return Sweep(
            corners=np.concatenate([placed.corners[:count], placed.corners[count:]], axis=1),
            half_widths=np.concatenate([half_widths[:count], half_widths[count:]], axis=1),
            radius=radius,
            normals=np.concatenate([placed.normals[:count], placed.normals[count:]], axis=1),
            ahead=ahead,
            is_moving=is_moving,
        )
