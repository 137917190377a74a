"""Makes the agents and the tasks known to RL Zoo, without touching its files."""

import argparse
import inspect
import sys
from collections.abc import Set
from functools import partial, wraps
from importlib import import_module
from types import SimpleNamespace, TracebackType
from typing import Any

import gymnasium as gym

from sb3_rws.zoo_configs import config_of

N_SCORE_REPORTS = 10
MIN_STEPS_BETWEEN_REPORTS = 1000


def register() -> None:
    """
    Add every agent to the Zoo, with its default config and search space. Calling it again changes nothing.

    The start-up hook calls this when ``rl_zoo3`` is imported. Call it yourself if the hook is off.
    """
    from rl_zoo3.exp_manager import ExperimentManager

    from sb3_rws.algorithms import ALGORITHMS
    from sb3_rws.core.registry import LISTENERS, load_plug_ins
    from sb3_rws.tasks.registration import register_upstream_envs
    from sb3_rws.zoo import hub, hub_repairs, run_folders

    if _add_agent in LISTENERS:
        return
    register_upstream_envs()
    _extend_manager(ExperimentManager, ALGORITHMS.keys())
    run_folders.guard_run_folders(ExperimentManager)
    run_folders.pass_on_permission()
    hub_repairs.repair_hub_commands()
    hub.extend_hub_commands()
    LISTENERS.append(_add_agent)
    for name, agent in list(ALGORITHMS.items()):
        try:
            _add_agent(name, agent)
        except ValueError as error:
            del ALGORITHMS[name]
            print(f"The agent '{name}' is left out: {error}", file=sys.stderr)
    load_plug_ins()
    _import_named_packages()
    _explain_failures(ALGORITHMS.keys())


def _add_agent(name: str, agent: Any) -> None:
    from rl_zoo3 import ALGOS, hyperparams_opt

    from sb3_rws.algorithms import OfflineAlgorithm
    from sb3_rws.zoo import search_spaces

    if not issubclass(ALGOS.get(name, agent), OfflineAlgorithm):
        raise ValueError(f"The name '{name}' belongs to one of RL Zoo's own algorithms")
    hyperparams_opt.HYPERPARAMS_SAMPLER[name] = search_spaces.sampler_for(agent)
    hyperparams_opt.HYPERPARAMS_CONVERTER[name] = search_spaces.to_hyperparams
    ALGOS[name] = agent


def _import_named_packages() -> None:
    """The Zoo checks ``--algo`` before it imports the ``--gym-packages``, one of which may register that agent."""
    from rl_zoo3 import ALGOS

    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--algo", nargs="?")
    parser.add_argument("--gym-packages", nargs="*", default=[])
    arguments = parser.parse_known_args(sys.argv[1:])[0]
    for package in arguments.gym_packages if arguments.algo and arguments.algo not in ALGOS else ():
        import_module(package)


def _extend_manager(manager_class: Any, names: Set[str]) -> None:
    from sb3_rws.experiments.callbacks import ScoreCallback
    from sb3_rws.zoo.config_repairs import read_whole

    construct, create_callbacks = manager_class.__init__, manager_class.create_callbacks
    read_hyperparameters, learn = manager_class.read_hyperparameters, manager_class.learn

    @wraps(construct)
    def construct_with_our_config(manager: Any, *args: Any, **kwargs: Any) -> None:
        construct(manager, *args, **kwargs)
        if manager.algo in names and not inspect.signature(construct).bind(manager, *args, **kwargs).arguments.get("config"):
            manager.config = str(config_of(manager.algo))

    @wraps(create_callbacks)
    def create_callbacks_with_score(manager: Any) -> None:
        if manager.algo in names:  # the Zoo evaluates without the env_kwargs of a config
            manager.eval_env_kwargs = manager.eval_env_kwargs or manager.env_kwargs
        create_callbacks(manager)
        if manager.algo in names and manager.eval_freq > 0 and not manager.optimize_hyperparameters:
            env = manager.env_name.gym_id
            if manager.env_wrapper or manager.eval_env_kwargs:
                env = (manager.env_wrapper or (lambda env: env))(gym.make(env, **manager.eval_env_kwargs))
            every = max(manager.n_timesteps // N_SCORE_REPORTS, MIN_STEPS_BETWEEN_REPORTS)
            manager.callbacks.append(ScoreCallback(env, min(every, manager.eval_freq * manager.n_envs)))

    @wraps(read_hyperparameters)
    def read_hyperparameters_whole(manager: Any) -> Any:
        if manager.algo not in names:
            return read_hyperparameters(manager)
        hyperparams, saved = read_whole(manager, read_hyperparameters)
        manager.fine_tuning = _fine_tuning_options(hyperparams.pop("fine_tune", False), manager.optimize_hyperparameters)
        return hyperparams, saved

    @wraps(learn)
    def learn_or_fine_tune(manager: Any, model: Any) -> None:
        if (options := getattr(manager, "fine_tuning", None)) is not None:
            model = SimpleNamespace(learn=partial(model.fine_tune, model.env, **options), env=model.env)
        learn(manager, model)

    manager_class.__init__, manager_class.create_callbacks = construct_with_our_config, create_callbacks_with_score
    manager_class.read_hyperparameters, manager_class.learn = read_hyperparameters_whole, learn_or_fine_tune


def _explain_failures(names: Set[str]) -> None:
    """In a Zoo command for one of our agents, print a refused file or a failure of the Hub as one line."""
    from sb3_rws.hub_errors import explain
    from sb3_rws.zoo.run_folders import PICKLE_NOTE, RunFolderError

    print_traceback, uses_hub = sys.excepthook, bool({"rl_zoo3.push_to_hub", "rl_zoo3.load_from_hub"} & set(sys.orig_argv))

    def print_reason(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        if PICKLE_NOTE in getattr(error, "__notes__", ()):
            print(f"error: {error} {PICKLE_NOTE}", file=sys.stderr)
        elif reason := str(error) if isinstance(error, RunFolderError) else uses_hub and explain(error):
            print(f"error: {reason}", file=sys.stderr)
        else:
            print_traceback(kind, error, traceback)

    if names & {word.removeprefix("--algo=") for word in sys.argv}:
        sys.excepthook = print_reason


def _fine_tuning_options(setting: Any, is_search: bool) -> dict[str, Any] | None:
    """``fine_tune`` in a config is True, or a dict of that method's options."""
    if not isinstance(setting, bool | dict):
        raise ValueError(f"fine_tune must be True, or a dict of its options, not {setting!r}. -n gives the env steps.")
    if setting is not False and is_search:
        raise ValueError("-optimize searches over offline training, and cannot take fine_tune")
    return None if setting is False else {} if setting is True else setting
