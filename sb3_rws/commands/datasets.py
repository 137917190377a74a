"""``collect``, ``info`` and ``convert``."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import gymnasium as gym

from sb3_rws.commands.arguments import AddParser, add_command, add_shared, count
from sb3_rws.commands.outputs import writing
from sb3_rws.commands.playing import expert_and_env
from sb3_rws.commands.reading import SOURCE_HELP, add_read_options, read_options
from sb3_rws.data import DatasetError, GoalDataset, hub, mix
from sb3_rws.data.errors import DEFAULT_MAX_BYTES, GoalShapeError, MissingGoalError
from sb3_rws.data.formats.ros_bag import NoTopicsError
from sb3_rws.data.loading import load_dataset, load_each
from sb3_rws.data.saving import MINARI_PREFIX, save_dataset
from sb3_rws.escaping import one_line
from sb3_rws.files import atomic_write, save_figure
from sb3_rws.tasks.catalog import TASKS, DatasetName, task_of
from sb3_rws.tasks.registration import is_ours, make_env

TARGET_HELP = "a .rws, .npz, .h5, .pkl, .csv or .parquet file (add .gz to compress), minari:ID, or hf://OWNER/NAME"
USER_ENV_TRANSITIONS = 100_000


def add_commands(add_parser: AddParser) -> None:
    parser = add_command(add_parser, "collect", collect, "FetchPush --ratio 0.1 --size 2e6 -o push.rws")
    parser.add_argument("env", help=f"one of {', '.join(TASKS)}; with --policy, the id of any goal env")
    parser.add_argument(
        "--ratio", type=float, default=0.5, help="the share of expert episodes; the rest are random (default: 0.5)"
    )
    parser.add_argument(
        "--size", type=count, metavar="TRANSITIONS", help=f"default: the task's own, or {USER_ENV_TRANSITIONS}"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--noise",
        type=float,
        help="Gaussian noise on expert actions, or if discrete, the share of random ones (default: the task's own, or 0)",
    )
    parser.add_argument("--policy", type=Path, metavar="FILE", help="the expert: an SB3 model's .zip, or a train-expert .npz")
    parser.add_argument(
        "--vec-normalize", type=Path, metavar="FILE", help="the statistics of --policy (default: those saved with it)"
    )
    parser.add_argument(
        "--max-bytes", type=count, default=DEFAULT_MAX_BYTES, metavar="N", help="refuse a larger size (default: 8 GiB)"
    )
    add_shared(parser, "--allow-pickle")
    parser.add_argument("-o", "--output", help=f"besides the cache, write {TARGET_HELP}")
    _add_visibility_options(parser)
    add_shared(parser, "--workers", "--force", "--env-kwargs", "--gym-packages", "--env-wrapper")

    parser = add_command(add_parser, "info", info, "logs.csv --threshold 0.05 --plot coverage.png")
    parser.add_argument("source", nargs="+", help=f"{SOURCE_HELP}; several are joined")
    parser.add_argument("-o", "--output", type=Path, metavar="HTML", help="write a page with the traces of the episodes")
    parser.add_argument("--env", help="the env that judges goals and actions (default: the built-in one it was collected in)")
    parser.add_argument("--threshold", type=float, metavar="DISTANCE", help="with no env: the distance that reaches a goal")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the goal coverage into this image")
    add_shared(parser, "--env-kwargs", "--gym-packages", "--force")
    add_read_options(parser)

    parser = add_command(add_parser, "convert", convert, "expert.pkl random.pkl mixed.rws --ratios 0.1 0.9")
    parser.add_argument("sources", nargs="+", metavar="source", help=f"{SOURCE_HELP}; several are concatenated")
    parser.add_argument("target", help=TARGET_HELP)
    parser.add_argument("--ratios", type=float, nargs="+", metavar="SHARE", help="mix the sources' episodes in these shares")
    rewards = parser.add_mutually_exclusive_group()
    rewards.add_argument("--env", help="for Minari: the env that gives rewards and action bounds")
    rewards.add_argument(
        "--threshold", type=float, metavar="DISTANCE", help="for Minari, with no env: the distance that reaches a goal"
    )
    _add_visibility_options(parser)
    add_shared(parser, "--env-kwargs", "--gym-packages", "--force")
    add_read_options(parser)


def _add_visibility_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--private", action="store_true", help="for the Hub: push only to a private repository (the default)")
    group.add_argument("--public", action="store_true", help="for the Hub: publish the data")


def _check_visibility(target: str | None, arguments: argparse.Namespace) -> None:
    if (arguments.private or arguments.public) and not (target or "").startswith(hub.PREFIX):
        raise ValueError("--private and --public apply only to a target on the Hub")


def _env_of(dataset: GoalDataset, arguments: argparse.Namespace) -> gym.Env[Any, Any] | None:
    """The env that the user names. Otherwise the one of ours that the file names."""
    recorded = dataset.metadata.get("env")
    env_id = arguments.env or (recorded if is_ours(recorded) and not dataset.metadata.get("env_kwargs") else None)
    return make_env(env_id, **arguments.env_kwargs) if env_id else None


def _files_of(target: str) -> list[Path]:
    return [] if target.startswith((MINARI_PREFIX, hub.PREFIX)) else [Path(target).expanduser()]


def _holds_already(target: str, dataset: GoalDataset) -> bool:
    """Whether writing an ``.rws`` file again would lose nothing."""
    try:
        stored = load_dataset(target) if target.lower().endswith(".rws") and _files_of(target) else None
    except DatasetError:
        return False
    return stored is not None and all(getattr(stored, one) == getattr(dataset, one) for one in ("fingerprint", "metadata"))


def _write(dataset: GoalDataset, target: str, sources: list[str], arguments: argparse.Namespace) -> None:
    with writing(_files_of(target), arguments.force or _holds_already(target, dataset), sources):
        env = _env_of(dataset, arguments) if target.startswith(MINARI_PREFIX) else None
        if getattr(arguments, "threshold", None) is not None:
            from sb3_rws.envs.offline import OfflineEnv

            env = OfflineEnv(dataset, dataset["action"].min(axis=0), dataset["action"].max(axis=0), arguments.threshold)
        save_dataset(dataset, target, env, private=not arguments.public, force=arguments.force)
    visibility = f", which is {'public' if arguments.public else 'private'}" * target.startswith(hub.PREFIX)
    print(f"Wrote {dataset.n_episodes:,} episodes and {dataset.n_transitions:,} transitions to {target}{visibility}")


def collect(arguments: argparse.Namespace) -> None:
    """Collect expert and random episodes. An interrupted collection resumes."""
    from sb3_rws.tasks import collection

    _check_visibility(arguments.output, arguments)
    task, policy = task_of(arguments.env), arguments.policy
    is_built_in = policy is None or policy.suffix == ".npz"
    if task is None and is_built_in:
        raise ValueError(
            f"'{arguments.env}' is none of the tasks {', '.join(TASKS)}. For another env, give its expert with --policy."
        )
    expert, env = expert_and_env(policy, arguments)
    if task is not None and is_built_in:
        recipe = collection.built_in_recipe(DatasetName(task, arguments.ratio, arguments.size, arguments.seed))
    else:
        size = arguments.size or USER_ENV_TRANSITIONS
        recipe = collection.Recipe(arguments.env, expert, size, arguments.ratio, seed=arguments.seed)
    noise = recipe.noise if arguments.noise is None else arguments.noise
    wrappers = dataclasses.replace(env, kwargs={}).config()
    recipe = dataclasses.replace(recipe, expert=expert, noise=noise, env_kwargs=env.kwargs, wrappers=wrappers)
    dataset = collection.collect(recipe, arguments.workers, arguments.max_bytes)
    print(f"{dataset} is cached as {dataset.source}")
    if arguments.output:
        _write(dataset, arguments.output, [dataset.fingerprint], arguments)


def _without_goal(sources: list[str], options: dict[str, Any], missing: MissingGoalError) -> GoalDataset:
    """Read a log with its whole observation in place of a goal, since looking needs none."""
    try:
        return load_dataset(sources, **options | {"goal_columns": slice(None)})
    except GoalShapeError:
        raise missing from None


def info(arguments: argparse.Namespace) -> None:
    """Print a dataset's sizes, success rate and warnings, and with --episodes a row for each episode."""
    from sb3_rws.envs.goal_tests import GoalReward, goal_reward
    from sb3_rws.envs.offline import radius_test
    from sb3_rws.envs.plausibility import check_goal_test, check_ranges
    from sb3_rws.envs.spaces import check_dataset, check_spaces
    from sb3_rws.fitting.dataset_summary import coverage_figure, summarise, summarise_without_goal
    from sb3_rws.fitting.episodes_page import episode_table, episodes_page

    try:
        has_goal = True
        dataset = load_dataset(arguments.source, **(options := read_options(arguments)))
    except NoTopicsError as error:
        if arguments.columns or arguments.output or arguments.plot:
            raise
        print(*map(one_line, error.contents.splitlines()), sep="\n")
        print("Name the topics with --columns observation=... action=...")
        return
    except MissingGoalError as error:
        if arguments.env or arguments.threshold is not None or arguments.plot or arguments.goal_camera:
            raise
        dataset, has_goal = _without_goal(arguments.source, options, error), False
    env: Any = _env_of(dataset, arguments)
    reward = None
    if env is not None:
        check_spaces(env.observation_space, env.action_space)
        check_dataset(dataset, env.observation_space, env.action_space, clip_actions=True)
        check_ranges(dataset, env.observation_space, env.action_space)
    if arguments.threshold is not None:
        reward = GoalReward(radius_test(arguments.threshold, dataset), dataset["achieved_goal"])
    elif env is not None:
        from sb3_rws.envs.access import goal_test_of  # it imports torch

        reward = goal_reward(goal_test_of(env), dataset, env.observation_space)
    if reward is not None:
        check_goal_test(dataset, reward)
    if arguments.output:
        with writing([arguments.output], arguments.force, arguments.source), atomic_write(arguments.output) as file:
            file.write(episodes_page(dataset, options.get("drop_episodes") or ()).encode(errors="replace"))
        print(f"The page is {arguments.output}")
    if arguments.plot:
        with writing([arguments.plot], arguments.force, arguments.source):
            save_figure(coverage_figure(dataset), arguments.plot)
    # Printing comes last, since a reader such as head may close the pipe.
    print(summarise(dataset, reward, env and env.action_space) if has_goal else summarise_without_goal(dataset))
    if arguments.episodes is not None:
        print(episode_table(dataset))


def convert(arguments: argparse.Namespace) -> None:
    """Write datasets in another format, join or mix them, or push them to the Hub."""
    _check_visibility(arguments.target, arguments)
    if arguments.ratios:
        dataset = mix(list(load_each(arguments.sources, **read_options(arguments))), arguments.ratios)
    else:
        dataset = load_dataset(arguments.sources, **read_options(arguments))
    _write(dataset, arguments.target, arguments.sources, arguments)
