"""From a CSV log to a policy, with nothing but the action bounds and a goal test."""

import argparse
import csv
from pathlib import Path

import numpy as np

from sb3_rws import TD3BC_RWS, OfflineEnv, load_dataset

MAX_SPEED = 0.1


def write_log(path: Path) -> None:
    """Stands in for your robot: a cart that is driven at random across a table."""
    rng = np.random.default_rng(0)
    with path.open("w", newline="") as file:
        log = csv.writer(file)
        log.writerow(["run", "x", "y", "vx", "vy"])
        for run in range(200):
            position = rng.uniform(-1, 1, 2)
            for velocity in rng.uniform(-MAX_SPEED, MAX_SPEED, (30, 2)):
                log.writerow([run, *position, *velocity])
                position += velocity


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    write_log(Path("cart.csv"))
    columns = {"episode": "run", "observation": ["x", "y"], "action": ["vx", "vy"]}
    data = load_dataset("cart.csv", columns=columns, goal_columns=[0, 1])

    env = OfflineEnv(data, action_low=-MAX_SPEED, action_high=MAX_SPEED, goal_test=0.1)
    model = TD3BC_RWS("MultiInputPolicy", env, seed=0).learn(parser.parse_args().steps, progress_bar=True)

    here, goal = np.zeros(2), np.array([0.5, -0.5])
    state = None  # at the start of each episode; then pass back what predict returned
    action, state = model.predict(
        {"observation": here, "achieved_goal": here, "desired_goal": goal}, state, deterministic=True
    )
    print(f"From {here} to {goal}: velocity {action}, reachability {model.reachability(here, goal)[0]:.2f}")
