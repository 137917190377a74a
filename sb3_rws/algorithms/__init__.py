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
from sb3_rws.files import PathLike

#: Every agent by its Zoo name.
ALGORITHMS: dict[str, type[OfflineAlgorithm]] = {
    agent.__name__.lower(): agent
    for family in (
        (TD3BC, TD3BC_RWS, TD3BC_DW, TD3BC_AW, TD3BC_GoFAR),
        (ReBRAC, ReBRAC_RWS, MCQ, MCQ_RWS, CRR, CRR_RWS, IQL, IQL_RWS),
        (GCSL, WGCSL, GoFAR),
        (GCIVL, GCIVL_RWS, GCIQL, GCIQL_RWS, HIQL, HIQL_RWS, QRL, QRL_RWS, CRL, CRL_RWS),
    )
    for agent in family
}


def load_agent(path: PathLike, **kwargs: Any) -> OfflineAlgorithm:
    """Load a model of any of the agents. ``kwargs``, such as ``allow_pickle``, go to its ``load``."""
    name = str(saved_attributes(path).get("algorithm_name")).lower()
    if name not in ALGORITHMS:
        raise ValueError(f"{path} was not saved by one of sb3-rws's agents; load it with its own class")
    return ALGORITHMS[name].load(str(path), **kwargs)
