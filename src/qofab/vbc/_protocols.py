"""The engine for each value of `Cluster.consensus`."""

from qofab._kernel.context import Context
from qofab.vbc._async import Smvba
from qofab.vbc._engine import Engine, Predicate
from qofab.vbc._host import HostEngine
from qofab.vbc._pbft import Pbft


def make_engine(context: Context, valid: Predicate) -> Engine:
    if context.cluster.consensus == "host":
        return HostEngine(context, valid)
    if context.cluster.consensus == "async":
        return Smvba(context, valid)
    return Pbft(context, valid)
