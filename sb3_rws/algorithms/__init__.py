"""The agents."""

from typing import Any

from sb3_rws.algorithms.crl import CRL, CRL_RWS
from sb3_rws.algorithms.crr import CRR, CRR_RWS
from sb3_rws.algorithms.gciql import GCIQL, GCIQL_RWS
from sb3_rws.algorithms.gcivl import GCIVL, GCIVL_RWS
from sb3_rws.algorithms.gcsl import GCSL
from sb3_rws.algorithms.gofar import GoFAR
from sb3_rws.algorithms.hiql import HIQL, HIQL_RWS
from sb3_rws.algorithms.iql import IQL, IQL_RWS
from sb3_rws.algorithms.mcq import MCQ, MCQ_RWS
from sb3_rws.algorithms.qrl import QRL, QRL_RWS
from sb3_rws.algorithms.rebrac import ReBRAC, ReBRAC_RWS
from sb3_rws.algorithms.td3bc import TD3BC, TD3BC_AW, TD3BC_DW, TD3BC_RWS, TD3BC_GoFAR
from sb3_rws.algorithms.wgcsl import WGCSL
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.model_files.archive import saved_attributes
from sb3_rws.core.model_files.classes import class_named, imported
from sb3_rws.core.registry import ALGORITHMS as ALGORITHMS
from sb3_rws.core.registry import agent_class as agent_class
from sb3_rws.core.registry import load_plug_ins, register_agent
from sb3_rws.files import PathLike

for family in (
    (TD3BC, TD3BC_RWS, TD3BC_DW, TD3BC_AW, TD3BC_GoFAR),
    (ReBRAC, ReBRAC_RWS, MCQ, MCQ_RWS, CRR, CRR_RWS, IQL, IQL_RWS),
    (GCSL, WGCSL, GoFAR),
    (GCIVL, GCIVL_RWS, GCIQL, GCIQL_RWS, HIQL, HIQL_RWS, QRL, QRL_RWS, CRL, CRL_RWS),
):
    for shipped in family:
        register_agent(shipped.__name__.lower())(shipped)


def load_agent(path: PathLike, **kwargs: Any) -> OfflineAlgorithm:
    """Load a model of any agent, also one of yours. ``kwargs``, such as ``allow_pickle``, go to its ``load``."""
    saved = saved_attributes(path)
    if "algorithm_name" not in saved:
        raise ValueError(f"{path} was not saved by one of sb3-rws's agents; load it with its own class")
    name, module = str(saved["algorithm_name"]), str(saved.get("agent_module") or "__main__")
    if (agent := _class_of(name, module)) is None:
        load_plug_ins()
        if (agent := _class_of(name, module)) is None and kwargs.get("allow_pickle"):
            agent = imported(f"{module}:{name}", OfflineAlgorithm)
    if agent is None:
        raise ValueError(
            f"{path} holds a {name:.100} from the module {module:.100}. Import that class first, or install a package that "
            "registers it. If you trust the file, allow_pickle=True (--allow-pickle) imports that module."
        )
    return agent.load(str(path), **kwargs)


def _class_of(name: str, module: str) -> Any:
    """Return the imported class of that module, or else a registered one of that name, since a class may have moved."""
    if isinstance(found := class_named(f"{module}:{name}", (OfflineAlgorithm,)), type):
        return found
    return next((agent for agent in ALGORITHMS.values() if agent.__name__ == name), None)
