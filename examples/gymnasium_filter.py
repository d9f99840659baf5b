"""A safety filter around a Gymnasium environment, so that any policy may explore in it.

pip install "gymnasium[mujoco]"
python examples/gymnasium_filter.py --steps 500
"""

import argparse

import gymnasium

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.gymnasium import SafetyFilter
from safe_rlmpc_ros.resources import find_problem


def drive(env: gymnasium.Env, steps: int, seed: int = 0) -> tuple[int, int]:
    """Act at random. Return how often the pole fell, and how often a filter stepped in."""
    env.action_space.seed(seed)
    env.reset(seed=seed)
    falls = 0
    interventions = 0
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(env.action_space.sample())
        falls += terminated
        interventions += info.get("is_intervention", False)
        if terminated or truncated:
            env.reset()
    return falls, interventions


def main() -> None:
    """Drive the cart-pole by random actions, without the filter and with it."""
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--steps", type=int, default=500, help="samples of 0.04 s (default: 500)")
    steps = parser.parse_args().steps
    agent = SafeAgent(load_problem(find_problem("cart_pole")))
    with gymnasium.make("InvertedPendulum-v5") as env:
        print(f"without the filter: {drive(env, steps)[0]} falls in {steps} steps")
        falls, interventions = drive(SafetyFilter(env, agent), steps)
    print(f"with the filter: {falls} falls, and it changed {interventions} actions")
    low, high = agent.unknowns["cart"]
    print(f"the cart's mass, learned meanwhile: {low:.2f} to {high:.2f} kg")


if __name__ == "__main__":
    main()
