"""DLMs inside NumPyro models, and ready models of many series at once."""

from jdlm.kalman.tree import Tree
from jdlm.numpyro.collapse import collapsed
from jdlm.numpyro.covariances import MarkovField, Matern
from jdlm.numpyro.exporting import export
from jdlm.numpyro.ffbs import FFBS
from jdlm.numpyro.hierarchical import Hierarchical
from jdlm.numpyro.lattice import Lattice
from jdlm.numpyro.marginal import Marginal
from jdlm.numpyro.multiscale import Multiscale
from jdlm.numpyro.panel import Panel
from jdlm.numpyro.paths import sample_paths
from jdlm.numpyro.reduced_rank import ReducedRank
from jdlm.numpyro.sites import states
from jdlm.numpyro.spatial import SpatioTemporal

__all__ = [
    "FFBS",
    "Hierarchical",
    "Lattice",
    "Marginal",
    "MarkovField",
    "Matern",
    "Multiscale",
    "Panel",
    "ReducedRank",
    "SpatioTemporal",
    "Tree",
    "collapsed",
    "export",
    "sample_paths",
    "states",
]
