"""A hand above a bench of lamps or blocks, seen through sensors in odd units, and logs of aimless play."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_rws import GoalDataset

SPEED, REACH = 0.1, 0.08


class Bench(gym.Env):
    """The state is the hand's x and y, its grip, and then the objects. ``order`` says which of those each column reads."""

    scores_success = True
    action_space = spaces.Box(-1, 1, (3,), np.float32)

    def __init__(self, n_values, scrambled=False, noise=0.0, time_limit=250):
        size, rng = 3 + n_values, np.random.default_rng(n_values)
        self.order = rng.permutation(size) if scrambled else np.arange(size)
        self.gains, self.shifts = 10 ** (scrambled * rng.uniform(-2, 3, size)), scrambled * rng.normal(0, 3, size)
        self.noise, self.time_limit = noise, time_limit
        space = spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.observation_space = spaces.Dict(dict.fromkeys(("observation", "achieved_goal", "desired_goal"), space))

    def sensed(self, hand, grip, objects):
        state = np.concatenate([hand, [grip], self.coded(objects)])[self.order]
        return self.gains * (state + self.shifts + self.noise * self.np_random.normal(size=len(state)))

    def observe(self):
        state = self.sensed(self.hand, self.grip, self.objects)
        return {"observation": state, "achieved_goal": state, "desired_goal": self.goal_state}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hand, self.grip, self.n_steps, self.held = self.np_random.random(2), 0.0, 0, None
        self.objects, self.goal = map(np.array, options["task"]) if options else self.task()
        self.goal_state = self.sensed(self.np_random.random(2), 0, self.goal)
        return self.observe(), {}

    def step(self, action):
        action, before = np.clip(action, -1, 1), self.grip
        self.hand = (self.hand + SPEED * action[:2]).clip(0, 1)
        self.grip, self.n_steps = float(np.clip(self.grip + action[2] / 2, 0, 1)), self.n_steps + 1
        self.respond(closes=before <= 0.6 < self.grip)
        success = self.is_solved()
        return self.observe(), float(success), success, self.n_steps >= self.time_limit, {"is_success": success}

    def played(self, n_episodes=30, n_steps=300):
        episodes = []
        for seed in range(10_000, 10_000 + n_episodes):
            states, actions = [self.reset(seed=seed)[0]["observation"]], []
            while len(actions) < n_steps:
                for place, grip in self.chore():
                    for _ in range(30):
                        if np.abs(place - self.hand).max() < 0.03 and abs(self.grip - grip) < 0.2:
                            break
                        way = (place - self.hand) / SPEED
                        is_there = np.abs(place - self.hand).max() < 0.04
                        wanted = grip if is_there else self.held is not None
                        action = np.append(way / max(np.abs(way).max(), 1), 2 * wanted - 1) + self.np_random.normal(0, 0.1, 3)
                        actions.append(action.clip(-1, 1))
                        states.append(self.step(actions[-1])[0]["observation"])
            states = np.array(states[: n_steps + 1])
            episodes.append({"observation": states, "achieved_goal": states, "action": np.array(actions[:n_steps])})
        return GoalDataset.from_episodes(episodes)


class Lamps(Bench):
    """
    Each button moves some lamps on to their next state.

    :param wiring: By button, its lamps.
    :param locks: By button, a lamp that must not be in state 0 for it to work.
    """

    def __init__(self, wiring, n_states=2, code="number", locks=None, **kwargs):
        self.wiring, self.n_states, self.code, self.locks = wiring, n_states, code, locks or {}
        self.n_lamps, side = 1 + max(map(max, wiring)), int(np.ceil(len(wiring) ** 0.5))
        self.buttons = (np.transpose(np.divmod(np.arange(len(wiring)), side)) + 0.5) / side
        super().__init__(len(self.coded(np.zeros(self.n_lamps, int))), **kwargs)

    def coded(self, lamps):
        turns = 2 * np.pi * lamps / self.n_states
        codes = {"number": lamps, "one-hot": np.eye(self.n_states)[lamps], "angle": np.c_[np.cos(turns), np.sin(turns)]}
        return codes[self.code].ravel()

    def pressed(self, lamps, button):
        works = button not in self.locks or lamps[self.locks[button]] > 0
        return (lamps + works * np.isin(np.arange(self.n_lamps), self.wiring[button])) % self.n_states

    def task(self):
        start = goal = self.np_random.integers(self.n_states, size=self.n_lamps)
        while (goal == start).all():
            for button in self.np_random.integers(len(self.wiring), size=self.np_random.integers(1, 13)):
                goal = self.pressed(goal, button)
        return start, goal

    def respond(self, closes):
        for button in np.flatnonzero(np.abs(self.buttons - self.hand).max(axis=1) < REACH) if closes else ():
            self.objects = self.pressed(self.objects, button)

    def is_solved(self):
        return bool((self.objects == self.goal).all())

    def chore(self):
        button = self.buttons[self.np_random.integers(len(self.buttons))]
        return [(button, 1), (button, 0)]


class Blocks(Bench):
    """A block that is let go too near to another springs back to where it was picked up."""

    ROOM = 0.2

    def __init__(self, n_blocks=2, **kwargs):
        self.n_blocks = n_blocks
        super().__init__(2 * n_blocks, **kwargs)

    def coded(self, blocks):
        return blocks.ravel()

    def free_place(self, others):
        while True:
            place = self.np_random.uniform(0.1, 0.9, 2)
            if all(np.abs(place - other).max() > self.ROOM + 0.04 for other in others):
                return place

    def task(self):
        """Each block must go where another one lies."""
        blocks = []
        for _ in range(self.n_blocks):
            blocks.append(self.free_place(blocks))
        return np.array(blocks), np.roll(blocks, 1, axis=0) if self.n_blocks > 1 else self.free_place(blocks)[None]

    def respond(self, closes):
        distances = np.abs(self.objects - self.hand).max(axis=1)
        if closes and distances.min() < REACH:
            self.held, self.origin = distances.argmin(), self.objects[distances.argmin()].copy()
        elif self.held is not None and self.grip > 0.6:
            self.objects[self.held] = self.hand
        elif self.held is not None:
            if np.delete(distances, self.held).min(initial=1) < self.ROOM:
                self.objects[self.held] = self.origin
            self.held = None

    def is_solved(self):
        return bool(self.held is None and np.abs(self.objects - self.goal).max() < REACH)

    def chore(self):
        block = self.np_random.integers(self.n_blocks)
        return [
            (self.objects[block].copy(), 1),
            (self.free_place(np.delete(self.objects, block, 0)), 0),
            (self.np_random.random(2), 0),
        ]


def lights_out(n_rows, n_columns):
    """The wiring by which a button changes its own lamp and its neighbours."""
    cells = [(row, column) for row in range(n_rows) for column in range(n_columns)]
    return [[at for at, other in enumerate(cells) if np.abs(np.subtract(cell, other)).sum() <= 1] for cell in cells]
